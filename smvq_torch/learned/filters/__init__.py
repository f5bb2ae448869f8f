"""The last stage of `learned`: it lessens the coding noise in the decoded planes, and turns them into pixels."""
