"""What may be claimed of a point, recomputed in float64. docs/certificate.md has the proofs."""
