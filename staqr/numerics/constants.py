"""The tuned constants of the numerics. Those that numba compiles in stay beside their kernels."""

SMALL_HEAD = 64  # sparse columns up to which neither an ordering nor CHOLMOD pays
WIDE = 24  # dense columns from which BLAS forms the cross-products faster than the kernel
CHUNK_ROWS, WIDE_CHUNK_ROWS = 256, 2048  # dense rows that stay in the caches: kernel, BLAS
PROBE_ROWS, FEW_DISTINCT = 256, 64  # merging equal rows pays if so many have so few distinct ones
