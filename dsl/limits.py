"""The limits of a model's size. Past one, the model is refused before anything is allocated."""

MAX_FILE_BYTES = 5_000_000  # of one model file
MAX_NESTING = 200  # of brackets, operators, calls of functions, and scenarios in scenarios
MAX_TERM_DEPTH = MAX_NESTING + 50  # of a formula once it is written out, which adds levels of its own
MAX_TERMS = 1_000_000  # in all formulas, once functions are written out
MAX_DIGITS = 1_000  # of an exact number; arithmetic that needs more is rounded to double precision
MAX_COORDINATES = 10_000_000  # of one dimension
MAX_DIMS = 16  # of one array
MAX_CELLS = 50_000_000  # of one array
MAX_STATE = 1_000_000_000  # cells in all variables
MAX_STEPS = 1_000_000_000  # of one run; likewise its reports, and the firings of one event
MAX_TIMES = 100_000  # listed after one `at`
MAX_BASES = 32  # in a chain of `extends`
MAX_USES = 1_000  # of controls in one scenario
MAX_ERRORS = 100  # reported at once
MAX_GENERATION = 1000  # cells of the dense matrices behind `rt` and `given r0`
