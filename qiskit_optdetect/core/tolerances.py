"""Every numerical tolerance, with its reason."""

# Input

#: Two or three typed digits and ordinary tomography stay within about 2%; more is a mistake.
REPAIRABLE = 0.025
#: An estimated channel is off by less: far more than tomography, less than a wrong normalisation.
ESTIMATE = 0.45
#: What double-precision rounding adds up to over a long computation. Needs no warning.
ROUNDING = 1e-12
#: A ket that was typed to seven digits misses norm 1 by less, and is rescaled without a warning.
TYPED = 5e-7
#: Typing and tomography keep a matrix Hermitian, so only single-precision noise is forgiven.
HERMITIAN = 1e-6
#: Eigenvalues of a unit-trace matrix below this are indistinguishable from `eigh`'s own noise.
SPECTRUM = 1e-14
#: Numbers of size 1 that differ by less are equal: a few units in the last place.
TIE = 1e-15
#: Singular values below this share of the largest are noise, not a direction of the span.
SPAN = 1e-14
#: A fainter direction in the span of copies counts as outside it for other states. Overlaps locate
#: it only to their rounding divided by this, so either choice moves a probability by about this.
FAINT_SPAN = 1e-8
#: Schmidt values below this are the rounding of a long circuit, and no part of a bond.
BOND = 1e-12
#: A bond is cut to its limit only while all cuts together stay below this small part of GAP.
MPS_TRUNCATION = 1e-10
#: The default Fock cutoff moves no probability by more, which is a small part of GAP.
FOCK = 1e-11
#: A circuit may change the trace by this much; Qiskit's conversions of noise lose about 1e-10.
CHANNEL = 1e-8

# Solving

#: The default certified gap.
GAP = 1e-9
#: The gap for channels. A probe and a measurement that are each found to GAP stay within it.
CHANNEL_GAP = 1e-8
#: The gap for three adaptive uses, where each further digit costs thousands of steps.
COMB_GAP = 1e-5
#: Below this, a gap is the rounding of the two bounds, and iterating cannot shrink it.
GAP_FLOOR = 2e-14
#: The gap that conic solvers are pushed to reach: about their limit in double precision.
CONIC_GAP = 1e-7
#: A conic result ten times worse than that aim is no longer ordinary, and gets a warning.
CONIC_WARNING = 1e-6
#: What we ask of a conic solver, so that the repaired result stays within CONIC_GAP.
CONIC_REQUEST = 1e-10
#: Below this bound on an error, its multiplier is large enough to cost digits.
STIFF = 1e-4
#: A step may lower the objective by this share: the rounding of a sum of singular values.
ASCENT_NOISE = 1e-14
#: Curvature below this is flat, as along a set of optima; dividing by it keeps rounding small.
FLAT = 1e-9
#: A sum of operators this near the identity is repaired by a series whose next term is rounding.
NEARLY_COMPLETE = 1e-5
#: Pieces of a POVM lighter than this are tried for removal; the gap decides whether they go.
PRUNABLE = 1e-3
#: A direction that the kept pieces cover with less amplitude than this gets a piece of its own.
UNCOVERED = 1e-3
#: Null-space thresholds, tried in turn: a dual optimum is known to between the gap and its root.
NULL_SPACES = (1e-8, 1e-6, 1e-4, 1e-2)
#: An interior-point run that ends above this gap has derailed; rounding stops one far lower.
DERAILED = 1e-3
#: Anderson's least squares are damped by this share: enough to outweigh their rounding.
ANDERSON_DAMPING = 1e-10
#: A probe whose Schmidt values are within this ratio keeps independent Kraus operators so.
PROBE_SPREAD = 1e-4
#: A move of the probe that changes the outputs' overlaps at a lower rate does not change them.
UNSEEN = 1e-7
#: A preferred move with less of its length among the allowed ones is not among them.
PREFERRED = 1e-3
#: Schmidt weights of a probe below these shares are dropped, in turn; the gap decides.
PROBE_WEIGHTS = (1e-3, 1e-5, 1e-7, 0.0)
#: Unitaries commute if one basis makes them all this diagonal, which moves no gap by GAP.
COMMUTING = 1e-10
#: Entries below this share join no two hidden blocks: rounding, divided by an eigenvalue gap.
HIDDEN_BLOCK = 1e-10
#: An amplitude below this counts as zero. Squared, it keeps forbidden outcomes below 1e-12.
KERNEL = 1e-7
#: A smaller eigenvalue may be the noise of an ODE solver, of single precision or of typing.
FAINT = 1e-4
#: States that are independent by less amplitude may be dependent but for such noise.
FAINT_AMPLITUDE = 1e-6
#: Confidences this close are a tie: far above rounding, and no larger than the default gap.
CONFIDENCE_TIE = 1e-9
#: Completeness equations this close to dependent are dependent: a POVM is known no better.
DEPENDENT = 1e-6
#: Partial transposes are positive only to a conic solver's accuracy.
PPT = 1e-7
#: The two operators that prove a face have a product of 0 within this: their own rounding.
EXPOSER = 1e-14
#: An exposer rules out the directions in which it is larger. Rounding turns those by under 1e-10.
EXPOSED = 1e-4
#: An interior operator has more room. On a face without an interior, rounding can give it 1e-7.
INTERIOR = 1e-6
#: Conditions on a face that are independent by less are dependent: it is known to about 1e-7.
ROUGH_FACE = 1e-5
#: A smaller error loses digits when it is taken from 1, and is summed from its own terms.
SMALL_ERROR = 1e-5
#: An error is optimal to several digits once no two outcomes can gain this share of it.
SETTLED = 1e-7
#: Down to here, rounding and Fock cutoffs move an error by less than 1%.
RESOLVED_ERROR = 1e-24
#: A smaller error is the square of rounding in the amplitudes, and is given as 0.
ERROR_FLOOR = 1e-28
#: Weights of copies below this are left out: thousands of them stay under ERROR_FLOOR.
NEGLIGIBLE = 1e-32
#: An outcome rarer than this never occurs: its probability is the square of rounding.
NEVER = 1e-24

# What counts as a proof. No solver's setting may change these.

#: Priors, traces and Σ K†K are 1 within this: rounding over a million entries, and no slip.
NORMALISED = 1e-10
#: A tiny bound of a constraint has to be met to this share of itself.
BOUND_SHARE = 1e-3
#: Rounding in a dual point grows with its multipliers, of which this share is allowed for.
MULTIPLIER_SHARE = 1e-3
#: Entries of a proof up to this size round by a tenth of GAP. The bound pays for larger ones.
ORDINARY_ENTRY = 1e5
#: A gap above this share of the significant range shows in the answer, whatever the penalties.
UNRESOLVED = 1e-5
#: A member with a lower price is not named among the hardest: a solver leaves such prices behind.
HARDEST = 1e-5

# Circuits

#: Every circuit's operators equal the POVM's within this, in spectral norm.
CIRCUIT = 1e-8
#: A fit is exact when its residual is this small, which leaves a margin under CIRCUIT.
FIT = 2e-9
#: A fit goes on to here if it can, so that forbidden outcomes stay at rounding level.
FIT_POLISHED = 1e-12
#: Angles and matrix differences below this are zero; thousands of them stay under CIRCUIT.
ANGLE = 1e-12
#: A budgeted circuit has converged, or is no better than another, within this much success.
BUDGET = 1e-9
#: A fit that will be refined afterwards stops at this gain; the refinement finds the other digits.
ROUGH_FIT = 1e-5
#: Bits are read with the help of chance only if that gains more, which takes 1e10 shots to see.
WORTH_A_COIN = 1e-5
#: A reading meets an equality to this share of its bound: ten times the linear program's accuracy.
EQUALITY = 1e-9
#: The accuracy of a figure that is drawn at random: well below what 10,000 shots resolve.
DRAWN = 1e-3
#: A decoder takes no bit to be less likely, so that one flipped bit cannot rule out every state.
IMPOSSIBLE = 1e-15
#: Expected regrets within this share are a tie: above the rounding of 10,000 logarithms.
LIKELIHOOD_TIE = 1e-7
#: Qubits whose numbers agree this well are copies: far above the rounding of a long MPS.
ALIKE = 1e-9

#: A measurement this near the optimum counts as optimal: an angle typed to three decimals.
GRADE = 1e-7

# Statistics

#: A correct run is called inconsistent about once in a thousand.
SIGNIFICANCE = 1e-3
#: Two circuits are said to share a random stream only on overwhelming evidence.
SHARED_STREAM = 1e-9
#: An estimate drops eigenvalues below this. Its fit only approaches 0, and no lab resolves them.
FITTED_ZERO = 1e-7
#: A calibration takes some 4,000 shots, so a readout error that it never saw may be this likely.
RAREST_MISREADING = 2.5e-4
#: A gap of fewer seconds in a schedule is the rounding of summed durations.
INSTANT = 1e-13

# Local protocols

#: A search counts values this close as equal, and then prefers the plainer protocol.
SEARCH = 1e-10
#: What the bound for one direction may lose: a fifth of what the spacing of the directions does.
DIRECTION = 1e-4

# Information

#: A POVM with fewer outcomes is as good if it gives this many bits less: the search's accuracy.
INFORMATION = 1e-9
#: Outcomes whose posteriors are this close are one. Joining them loses about the square of this.
SAME_POSTERIOR = 1e-5

# Pictures

#: Bloch vectors this near a plane look as if they were in it.
COPLANAR = 1e-3
#: A shorter arrow is a dot, with no direction to show.
SHORTEST_ARROW = 1e-4
