"""The limits and sample sizes that were chosen for reading and writing tables and maps."""

SIGNATURE_BYTES = 1000  # searched for a format's signature; tar's comes last, at byte 257
ENCODING_BYTES = 2000  # enough to see the zero bytes of UTF-16
BLOCK_BYTES = 1 << 20  # of text for one thread at a time, which then stays in its cache
LAYOUT_ROWS = 200  # enough to tell the separator and the header, even below a long title
LABEL_WORDS = 3  # in a lone cell of a last row, beyond which it is a note
SIGN_LENGTH = 5  # letters of a sign for a gap, such as "k. A."
COINCIDENCE = 0.01  # chance under which a row that sums others is taken for their total
HINT, NO_LABEL = 0.02, 1e4  # factors on it, for a row that stands out or has only numbers
LONG_ROWS = 5000  # from which samples spare looking at every cell
SAMPLED_CELLS = 200  # a type that half of a column has cannot be absent from so many cells
MOST_LAYERS = 3  # a table within two archives; the limit stops an archive that holds itself
MOST_UNPACKED = 500_000_000  # bytes, so that a small archive cannot fill the memory
WORKBOOK_FACTOR = 4  # on that limit, since a workbook's XML is longer than its table
MOST_EMPTY_CELLS = 20_000_000  # in a sheet's bounding box, all of which the reader allocates
EMPTY_PER_FILLED = 20  # further empty cells for each filled one, so that sparse tables pass
FIRST_YEAR = 1950  # starts the century in which a year of two digits is taken to lie
YEARS = range(1500, 2200)  # outside ISO's spelling, other four digits are more often codes
LONGEST_YEAR_STEP = 25  # between the years that head a wide table; wider steps suggest data
DIGITS = 6  # significant digits of a result in a text file: more than its Monte Carlo error
RANGE_DIGITS = 3  # digits kept of the results' range, so that near results stay distinct
SIMILAR_NAME = 0.8  # the difflib ratio from which a map's column looks like a misspelling
CORNER_LENGTH = 8  # in tolerances: the longest outline of a contact at a widened corner

CHECKPOINT_SECONDS = 5.0  # between two writes at least, which is the work that a kill loses
CHECKPOINT_OVERHEAD = 0.1  # the greatest share of the time that goes into writing
SAME_SCALE = 0.01  # relative gap within which chains continue; it moves an interval by half that
