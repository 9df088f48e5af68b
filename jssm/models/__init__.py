"""Components and their parameters: parameters in, `StateSpace` out."""
