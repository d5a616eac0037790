CODES: dict[str, int]
ENTRIES: list[int]  # the routine's address, for each number of inputs
