"""The entries of the interpreter in interpreter.h, and the code of each operation."""

cdef extern from "interpreter.h":
    const char *sg_code_names
    const void **sg_entries
    int SG_ENTRIES

CODES = {name: code for code, name in enumerate(sg_code_names.decode().split())}
ENTRIES = [<size_t> sg_entries[inputs] for inputs in range(SG_ENTRIES)]
