"""The names by which a model that estimates transmission gives its latest reproduction number, and the time of that."""

LATEST_REPRODUCTION_NUMBER = "R_now"
LATEST_TIME_SEEN = "t_seen"
