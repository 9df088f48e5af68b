"""Systems whose observation noise is a vector autoregression."""
