"""Records that each have unknowns of their own.

Given the shared unknowns the records are independent, so the likelihood of those is a product of small
integrals, one for each record. Everything above sees only that product, in which a funnel has no place.
"""
