"""The largest book that is read. Each limit is far above real use, and past it refusal is quick."""

MAX_FILE_BYTES = 50 * 2**20
MAX_UNPACKED_BYTES = 500 * 2**20  # an xlsx file is a zip archive
MAX_ROWS = 200_000
MAX_COLUMNS = 1_000
MAX_TITLE_ROWS = 50
MAX_FIXINGS = 10_000
MAX_STEPS = 100_000
MAX_ASSETS = 500
MAX_YEARS = 100
