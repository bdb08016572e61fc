"""Covariances of the noise that enters a chain.

A complex covariance is Ψ = E[n nᴴ], so each real part of circular noise has variance Ψ/2. The
pseudo-covariance E[n nᵀ] is zero for circular noise.
"""
