"""Proves the order and the damping of the solver's multistep formula.

    python benchmarks/multistep_proof.py

It takes the weights that the solver uses, and works in exact rational arithmetic. With ζ for one
step back in time, the formula is a(ζ) u = Δt s(ζ) du/dt.

Order. For u = exp(t), ζ is exp(−h), and the formula has order p if a(ζ) − h s(ζ) = O(h^(p+1)).

Damping. A mode of the diffusion operator has Δt du/dt = −z u with z ≥ 0, and is multiplied each
step by a root g of a(1/g) + z s(1/g). The Schur–Cohn test counts the roots outside a circle. That
count changes only at a z where a root lies on the circle. There a/s is real, which is a
polynomial condition on the root's angle, and Sturm's theorem counts its solutions.
"""

import math
import sys
from fractions import Fraction
from itertools import pairwise, zip_longest

from jaxprop.solvers.radial.time_stepping import multistep

Polynomial = list[Fraction]  # lowest power first
ORDER, DAMPING = 5, Fraction(65, 100)
# The formula is the same for all counts up to 45, and tends to a limit beyond.
STEP_COUNTS = [*range(45, 1001), 10**4, 10**5, 10**6]
ROUNDING = 1e-12


def formula(steps: int) -> tuple[Polynomial, Polynomial]:
    """a and s, from Δt du/dt = lead (u − p), with p the weighted sum of earlier u and p."""
    lead, of_state, of_prediction = multistep(steps)
    s = [Fraction(1), *(-Fraction(weight) for weight in of_prediction)]
    earlier = [Fraction(0), *map(Fraction, of_state)]
    return [Fraction(lead) * (x - y) for x, y in zip(s, earlier, strict=True)], s


def bdf5() -> tuple[Polynomial, Polynomial]:
    a = [Fraction(n, 60) for n in (137, -300, 300, -200, 75, -12)]
    return a, [Fraction(n) for n in (1, 0, 0, 0, 0, 0)]


def error_terms(a: Polynomial, s: Polynomial) -> list[float]:
    """The coefficients of h⁰ to h⁶ in a(exp(−h)) − h s(exp(−h))."""

    def term(weights: Polynomial, power: int) -> Fraction:
        if power < 0:
            return Fraction(0)
        return sum(w * (-k) ** power for k, w in enumerate(weights)) / math.factorial(power)

    return [float(term(a, power) - term(s, power - 1)) for power in range(ORDER + 2)]


def has_order(a: Polynomial, s: Polynomial, steps: int) -> bool:
    """Terms up to h⁴ vanish. That of h⁵ shrinks as 1 / steps, so it is one of h⁶."""
    terms = error_terms(a, s)
    return max(map(abs, terms[:ORDER])) < ROUNDING and abs(terms[ORDER]) * steps < 1.2


def roots_outside(weights: Polynomial, radius: Fraction) -> int:
    """How many roots g of weights(1/g) have |g| > `radius`, by the Schur–Cohn recursion."""
    # These are the roots inside the unit circle of the polynomial in radius / g.
    polynomial = [weight / radius**k for k, weight in enumerate(weights)]
    inside, sign = 0, 1
    while len(polynomial) > 1:
        first, last = polynomial[0], polynomial[-1]
        pairs = zip(polynomial, reversed(polynomial), strict=True)
        polynomial = [first * x - last * y for x, y in pairs][:-1]
        if polynomial[0] == 0:
            raise ArithmeticError("a root lies on the circle")
        if polynomial[0] < 0:
            sign = -sign
        if sign < 0:
            inside += 1
    return inside


def value_at(polynomial: Polynomial, x: Fraction) -> Fraction:
    return sum(weight * x**k for k, weight in enumerate(polynomial))


def crossing_polynomial(a: Polynomial, s: Polynomial, radius: Fraction) -> Polynomial:
    """Im[a conj(s)] / sin θ at ζ = exp(iθ) / `radius`, as a polynomial in cos θ."""
    # sin(nθ) / sin θ is Chebyshev's U(n − 1).
    sines = [[Fraction(0)], [Fraction(1)]]
    while len(sines) < len(a):
        doubled = [Fraction(0), *(2 * weight for weight in sines[-1])]
        sines.append([x - y for x, y in zip_longest(doubled, sines[-2], fillvalue=0)])
    total = [Fraction(0)] * (len(a) - 1)
    for j in range(len(a)):
        for k in range(j):
            factor = (a[j] * s[k] - a[k] * s[j]) / radius ** (j + k)
            total = [x + factor * y for x, y in zip_longest(total, sines[j - k], fillvalue=0)]
    return total


def remainder(dividend: Polynomial, divisor: Polynomial) -> Polynomial:
    rest = list(dividend)
    while len(rest) >= len(divisor):
        factor, shift = rest[-1] / divisor[-1], len(rest) - len(divisor)
        for k, weight in enumerate(divisor):
            rest[shift + k] -= factor * weight
        rest.pop()
    return rest


def real_roots(polynomial: Polynomial, width: Fraction) -> list[Fraction]:
    """The roots between −1 and 1, each to within `width`, by Sturm's theorem and bisection."""
    chain = [polynomial, [k * weight for k, weight in enumerate(polynomial)][1:]]
    while len(chain[-1]) > 1:
        chain.append([-weight for weight in remainder(chain[-2], chain[-1])])

    def sign_changes(x: Fraction) -> int:
        values = [value for link in chain if (value := value_at(link, x))]
        return sum(1 for left, right in pairwise(values) if left * right < 0)

    def between(low: Fraction, high: Fraction) -> list[Fraction]:
        middle = (low + high) / 2
        if sign_changes(low) == sign_changes(high):
            return []
        return [middle] if high - low < width else between(low, middle) + between(middle, high)

    return between(Fraction(-1), Fraction(1))


def is_damped(a: Polynomial, s: Polynomial, radius: Fraction) -> bool:
    """Whether, for every z ≥ 0, no root but the physical one lies outside `radius`."""
    cosines = real_roots(crossing_polynomial(a, s, radius), Fraction(1, 10**12))
    crossings = []
    for cosine in (-1, *cosines, 1):
        zeta = complex(cosine, math.sqrt(1 - cosine**2)) / radius
        crossings.append(-(value_at(a, zeta) / value_at(s, zeta)).real)
    # The count is constant between crossings, so one z in each gap settles it.
    ends = [0.0, *sorted(z for z in crossings if z > 0)]
    trials = [(low + high) / 2 for low, high in pairwise(ends)] + [2 * ends[-1] + 1]
    counts = [
        roots_outside([x + Fraction(z) * y for x, y in zip(a, s, strict=True)], radius)
        for z in trials
    ]
    # The physical root, near exp(−z), starts outside and must be the only one ever to be there.
    return counts == [1] + [0] * (len(counts) - 1)


def damping(a: Polynomial, s: Polynomial) -> float:
    """The least radius, in steps of 0.01, that holds the spurious roots."""
    return next(n / 100 for n in range(40, 100) if is_damped(a, s, Fraction(n, 100)))


def main() -> int:
    for name, (a, s) in {"BDF5": bdf5(), **{f"{n} steps": formula(n) for n in (50, 200)}}.items():
        fifth, sixth = error_terms(a, s)[ORDER:]
        print(f"{name}: error {fifth:.4f} h⁵ {sixth:+.4f} h⁶; damping {damping(a, s)} a step")
    failed = [
        steps
        for steps in STEP_COUNTS
        if not (has_order(*formula(steps), steps) and is_damped(*formula(steps), DAMPING))
    ]
    claim = f"order {ORDER}, and spurious modes damped by {float(DAMPING)} a step or more"
    print(f"FAILED for {failed} steps: {claim}" if failed else f"Proved: {claim}.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
