"""Every tolerance and threshold of the optimisers, with its reason.

"Relative" reductions are shares of `Point.magnitude`, the size of the objective's terms. Lengths
are relative changes of the parameters. Run `python -m benchmarks.optimiser` after any change here.
"""

import numpy as np

# --- Round-off

# Relative changes of the objective: one that may come from the model's solvers, one that can be
# taken for real, and one that is still not worth a solve to follow up.
NOISE, CLEAR_REDUCTION, NEGLIGIBLE = 1e-12, 1e-9, 1e-6
# The relative error of an entry of a gradient or a Hessian: some tens of machine epsilons.
ROUND_OFF = 1e-14
# The safety factor between an estimate of an error and a threshold that must lie clear of it.
MARGIN = 10
# A relative step that stirs the solvers' round-off, and is too short to show curvature or a kink.
NOISE_PROBE = 1e-12

# --- Stopping. An error is defined in stopping.py.

# Up to this many unknowns a whole Hessian costs no more than the products of one Newton step.
FEW = 64
# The default limits on iterations. Methods without a Hessian, and constraints, take many more.
NEWTON_ITERATIONS, OTHER_ITERATIONS = 300, 3000
# Given to other people's solvers as their limit, since the counting is done here.
ENDLESS = 2**30
# The error to reach. A last Newton step is cheap for few unknowns, and dear for many.
DENSE_ACCURACY, KRYLOV_ACCURACY = 1e-9, 1e-5
# The error that is accepted where no step helps, far inside any error bar. Finite differences blur
# a kink, and so understate it.
DENSE_FLOOR, KRYLOV_FLOOR, DIFFERENCES_FLOOR = 1e-4, 1e-3, 1e-5
# A step in an entry near zero is compared with these shares of its unit and of the others' effect.
LEAST_SIZE, LEAST_EFFECT = 1e-9, 1e-5
# How much a Krylov step may understate the distance, since it finds the softest directions last.
SHORTFALL = 1e3
# The Hessian changes so little over a step this short that it can serve the next point too.
DENSE_REACH = 1e-4

# --- The trust region

# The usual ratios of actual to predicted reduction. A growth of 2 is slower to leave a poor start.
ACCEPTED_RATIO, POOR_RATIO, GOOD_RATIO, GROWTH = 1e-4, 0.25, 0.75, 3
# The first step may change the parameters by their own size, and a quadratic's by any.
FIRST_RADIUS, QUADRATIC_RADIUS = 1.0, 1e3
# Enough halvings to take the radius from its largest to round-off.
MOST_TRIALS = 60
# The dampings to choose from, as shares of the greatest. Steps of 6 % meet a radius well enough.
DAMPINGS = np.logspace(-50, 0, 2048)
# Gauss-Newton is kept while a step removes this share of the objective: Fletcher and Xu's value.
FAST_REDUCTION = 0.2
# Or while it mispredicts by less than this, its rate of convergence. Krylov steps are slow anyway.
DENSE_RATIO_ERROR, KRYLOV_RATIO_ERROR = 0.01, 0.25
# Near a minimum, the exact Hessian's curvature along an unidentifiable direction is below this.
BLIND_CURVATURE = 1e-8
# More corrections along a valley gain less than a new Jacobian, and longer ones do not converge.
MOST_CORRECTIONS, LONGEST_CORRECTION = 4, 0.5
# A smooth objective follows its model over a step this short, with an error of a higher order.
KINK_STEP, KINK_ORDER = 1e-2, 1.75
# Planes beyond one for each of a few unknowns. With many, each costs a Hessian product.
SPARE_PLANES = 4
# A far plane must not pass for a near one: its gap is at least this share of the curvature's part.
LOCALITY = 0.1
# The planes' multipliers are good to one over this penalty, which so many passes bring to scale.
MIX_PENALTY, MIX_PASSES = 1e4, 3

# --- Krylov steps

# The share of the reduction that a step may miss, and of the squared residual that it may leave.
FORCING = 0.05
# A new point costs some twenty products if a model takes a factorisation for this share of its
# solves, since products reuse the factors. It then pays to miss less, and take fewer steps.
FACTORISING_SHARE, FACTORISING_FORCING = 0.1, 0.015
# What it misses is judged by the gain of its last directions. A long solve gains in bursts, so that
# is this share of them all, if that is more.
LEAST_DELAY, DELAY_SHARE = 2, 0.25
# Without a regulariser, a minimum is claimed only once the squared residual has fallen this far.
# With 1e-6, fits whose Hessian had a condition of 1e10 ended up to 0.6 % too high.
SETTLED_SQUARE = 1e-10
# Each step may miss this share of what the stopping rule ignores, so that the next point passes it.
LEAST_MISSED = 0.25
# So many failed trials get a second step, of this share of their length. Each takes a new solve.
SECOND_STEPS, SECOND_LENGTH = 2, 0.25
# A step is taken once the bounds leave it this share of its reduction, or after this many faces.
KEPT_REDUCTION, MOST_FACES = 0.9, 8
# If they leave it nothing, the radius is divided by this, until the step meets few enough bounds.
SHRINKAGE = 4
# Directions still precondition the Hessian after a step this long, and for this many steps.
MEMORY_REACH, MOST_UPDATES = 0.05, 10
# The directions and their products that are kept: 400 MB on each rank, within these counts.
MOST_STORED_NUMBERS, FEWEST_DIRECTIONS, MOST_DIRECTIONS = 5e7, 30, 300
# The mass that makes a regulariser definite, as a share of its curvature along a smooth wave.
MASS_SHIFT = 0.04
# More for a history of fields: a cost on its rate leaves every steady field to the data alone.
HISTORY_MASS_SHIFT = 1.0
# Enough for multigrid inside a preconditioner.
PRECONDITIONER_TOLERANCE = 1e-4

# --- Diagnosis

# A fold is probed for, by a step far above round-off, if Newton's promises this much too much.
FOLD_PROBE, FOLD_STEEPNESS = 1e-6, 1e3
# Negative curvature has no preferred sign. To leave a plateau, an entry shrinks tenfold at most.
SADDLE_STEPS, PLATEAU_STEP = (0.5, -0.5, 0.01, -0.01), 0.9
# The shares of its way that an entry on a plateau is taken back. It may have jumped over a valley.
RETREATS = (1.0, 0.95, 0.8, 0.65, 0.5, 0.4, 0.3, 0.2, 0.1)
# An effect may have underflowed after a way this long: fivefold growth, or 55-fold on a log scale.
FAR_TRAVEL = 4.0
# An entry that has grown so much has run off, if its last tenfold growth changed only this much.
RUNAWAY_GROWTH, CREEP = 1e6, 1e-4

# --- Constraints. They are scaled to change by about one over a step of length one.

# A constraint is met if it is broken by no more than this.
FEASIBILITY = 1e-6
# Beyond this it is broken, however steep it has become since the start.
CLEARLY_BROKEN = 1e-3
# A start this near to its constraints may be the result of an earlier solve, and is tested as such.
NEARLY_ACTIVE = 1e-5
# A round is solved to this share of the last violation, since its multipliers are no better.
ROUND_FORCING, LOOSEST_ROUND = 0.01, 1e-3
# The same for TAO's subsolver, whose gradient understates its error, and its limit of iterations.
SUBSOLVER_FORCING, SUBSOLVER_ITERATIONS = 1e-4, 500
# After the first rounds, a violation that keeps this share over so many more cannot be removed:
# the penalty has grown by orders of magnitude meanwhile.
FIRST_ROUNDS, STUCK_SHARE, STUCK_ROUNDS = 4, 0.9, 8
# Each round at least halves the error of the multipliers, if they settle at all.
MOST_ROUNDS = 100
# TAO's first penalty. The objective's unit is so many times its slope, to make that stiff.
FIRST_PENALTY, OBJECTIVE_UNIT = 10, 10
# TAO's own tolerance, below any of ours, and what it is shown where the model has no solution.
ALMM_TOLERANCE, ALMM_FAILURE = 1e-11, 1e3

# --- Moving asymptotes. Distances are shares of an entry's range.

# Each constraint takes an adjoint solve in every iteration, so "auto" allows only this many.
FEW_CONSTRAINTS = 10
# Svanberg's usual values: the asymptotes' first distance, its factors while an entry keeps or
# changes its direction, the share of it that a step may take, and the longest step.
MMA_FIRST_REACH, MMA_WIDENING, MMA_NARROWING, MMA_APPROACH, MMA_MOVE = 0.5, 1.2, 0.7, 0.9, 0.5
# The asymptotes may come near enough to damp any oscillation that the stopping rule can see.
MMA_REACHES = (1e-9, 10.0)
# The curvature that is added against the gradient's sign, so that no approximation is linear.
MMA_CONVEXITY = 1e-3
# The price of a constraint that no step can meet, against an objective of size one.
MMA_MOST_PRICE = 1e4
# A design has frozen if less than this share is between its bounds after fewer iterations than
# this. The yardstick's take 22 to 28 without a filter, and over 50 with one.
MMA_GREY, MMA_HASTY = 0.1, 40
# The price starts well below the usual multiplier of one. A faster rise gave worse designs.
MMA_FIRST_PRICE, MMA_INFLATION = 0.1, 1.05
# The share of the objective that any change within the bounds may still promise, to first order.
MMA_GAP = 1e-4
# Designs settle in some hundreds of iterations. After this many, "auto" turns to Newton's method.
MMA_PATIENCE = 700

# --- Other solvers

# Line searches compare values, so they cannot get much below the root of the machine precision.
PEER_ACCURACY = 1e-7
# A solver is restarted after this many iterates without a lower one. Nelder and Mead's gets more
# for each unknown, since it moves one corner of its simplex at a time.
PATIENCE, SIMPLEX_PATIENCE = 50, 10
# One that has got nowhere starts again on a scale this much finer, down to the least.
ZOOM_STEP, LEAST_ZOOM = 1e3, 1e-9
# A line search that interpolates a scaled value above this loses all its digits.
HUGE_VALUE = 1e8
# The error takes a Hessian, so it is checked again when the gradient has fallen by such a factor.
CHECK_AGAIN = (1e-4, 0.3)
# Nelder and Mead's first simplex is a modest change, and `bmrm` needs a new model at this gap.
FIRST_SIMPLEX, BMRM_GAP = 0.1, 1e-3
# Full Newton steps converge quadratically, so one this short is about to reach the accuracy.
NEWTON_SHORT_STEP, NEWTON_ACCURACY = 1e-6, 1e-8
# They may go uphill for this many steps before they are given up.
NEWTON_PATIENCE = 30
# Beyond this many unknowns, a whole Hessian in each iteration takes too many solves.
MOST_FOR_NEWTON = 2000
# Cholesky's pivots within this ratio show a Hessian that is far from singular.
CLEAR_PIVOT = 1e-5
# The global search only has to find the right valley. It ends after so many generations, or once
# the population's spread is this share of the box, or that of its values is this small.
GENERATIONS, GATHERED, SEARCH_TOLERANCE = 100, 0.02, 1e-4
# The solved points that it keeps for each unknown: over two of SciPy's generations of 15.
SEARCH_MEMORY = 40

# --- Units of entries that start at zero, and finite differences

# Outside these, a unit may be an artefact of round-off or of symmetry, and is put to the test.
MINUTE_UNIT, HUGE_UNIT = 1e-10, 1e3
# Over this share of a true unit the objective is nearly linear.
UNIT_PROBE = 1e-3
# A huge unit shrinks tenfold at most so many times: the digits of a floating-point number.
MOST_DECADES = 16
# Relative steps: about the cube root and the fourth root of the machine precision.
DIFFERENCE, SECOND_DIFFERENCE = 6e-6, 1e-4
# An entry's size is changed until its effect on the objective lies between these shares.
FAINT_EFFECT, WILD_EFFECT = 1e-3, 1e6
# It changes by this factor at most so many times, which spans the sizes that SI units give.
RESIZING, MOST_RESIZINGS = 100, 10
