"""The tuned constants of the numerics. Those that numba compiles in stay beside their kernels."""

SMALL_HEAD = 64  # sparse columns up to which neither an ordering nor CHOLMOD pays
CHOLMOD_FROM = 1.5e9  # multiplications outside the tail, as on a map of 400,000 regions
DENSE_SPEEDUP = 20  # multiplications by LAPACK in the time of one by a sparse kernel
TAIL_ENTRY_COST = 0.5  # sparse multiplications in the time to clear, copy and read a dense entry
LEAST_TAIL_SAVING = (
    5e5  # sparse multiplications, below which the sampler's fused kernels do as well
)
FEW_VECTORS = 2  # right-hand sides up to which BLAS solves faster one at a time
# Seconds in a factorisation with its selected inverse, fitted to benchmarks/variances.py:
SECONDS_PER_OPERATION = 3e-9  # for each sparse multiplication of the factorisation
SECONDS_PER_ENTRY = 2e-8  # for each entry that is stored
WIDE = 24  # dense columns from which BLAS forms the cross-products faster than the kernel
MOST_UNUSUAL = 0.25  # share of their entries, under which a sparse kernel is faster still
CHUNK_ROWS, WIDE_CHUNK_ROWS = 256, 2048  # dense rows that stay in the caches: kernel, BLAS
PROBE_ROWS, FEW_DISTINCT = 256, 64  # merging equal rows pays if so many have so few distinct ones
