"""Limits on the size of files. docs/files.md lists them."""

MAX_MATRIX_BYTES = 64 * 2**20
MAX_NETWORK_BYTES = 512 * 2**20
MAX_RECORDING_BYTES = 2 * 2**30
MAX_RECORDING_FILES = 5000
MAX_GRID_STEPS = 10_000_000  # between the earliest and the latest time stamp
MAX_GRID_CELLS = 2**28  # those steps times the columns that are read
MAX_SHEET_BYTES = 2**30  # unpacked
MAX_WORKBOOK_PART_BYTES = 64 * 2**20
MAX_LINE_CHARS = 2**20
MAX_COLUMNS = 25_000
MAX_ADJACENCY_NODES = 5000
MAX_PACKED_CELLS = 25_000_000  # of a .mat or .npz variable, which is unpacked whole
MAX_VARIABLES = 10_000
MAX_XML_DEPTH = 64
MAX_XML_TOKEN_CHARS = 8 * 2**20
