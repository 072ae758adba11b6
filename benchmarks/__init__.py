"""Measures of speed, memory and forecast skill. A regular package, so that no installed one of this name hides it."""
