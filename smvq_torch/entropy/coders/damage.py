"""What a reader says when its code is damaged."""

NOT_A_CODE = "damaged stream: the payload is not a rANS code"
ENDS_EARLY = "damaged stream: the payload is invalid, or ends before its last symbol"
ENDS_LATE = "damaged stream: the payload does not end with its last symbol"
