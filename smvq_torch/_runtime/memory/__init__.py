"""Tables that are kept between calls, and arrays for results."""
