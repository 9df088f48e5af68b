"""What a model is: constrained parameters in, a `StateSpace` out."""
