"""The block-Gibbs sampler. It knows the term contract and no particular term."""
