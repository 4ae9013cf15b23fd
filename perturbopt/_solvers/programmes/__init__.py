"""What `linear_program` runs on the host.

HiGHS's tolerances are absolute, and it takes a number within 10⁻⁶ of a whole one for whole. So
`batch` scales the rows, and checks each answer against the programme as given. What fails that
check, or might pass it and yet be wrong, goes to `careful`.
"""
