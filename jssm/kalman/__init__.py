"""The recursions of Durbin and Koopman, with no fallback and no checks of arguments."""
