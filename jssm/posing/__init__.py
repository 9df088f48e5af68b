"""Where a model and its data become a `Problem`, and where a batch is read at its estimates."""
