"""Non-Gaussian observations, by Gaussian approximations (Durbin and Koopman, chapter 10)."""
