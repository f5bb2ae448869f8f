"""What a reader says when its code and its symbols do not end together."""

ENDS_EARLY = "damaged stream: the payload is invalid, or ends before the picture does"
ENDS_LATE = "damaged stream: the payload does not end with the picture"
