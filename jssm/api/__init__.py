"""The functions that fit: they read the arguments, pose problems and wrap the estimates."""
