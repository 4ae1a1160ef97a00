"""Filters whose few states drive each other in continuous time, in a basis where the stationary covariance is I.

predict   Φ = exp(A·dt)      μ⁻ = rest + Φ·(μ − rest)      P⁻ = I + Φ·(P − I)·Φᵀ
update    P = (I + P⁻·J)⁻¹·P⁻                              μ = μ⁻ + P·(η − J·μ⁻)
"""
