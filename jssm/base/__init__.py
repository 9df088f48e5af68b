"""Tools that know nothing of state-space models: compiling, batching, derivatives and algebra."""
