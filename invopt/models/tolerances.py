"""The numbers by which a nonlinear step is solved and judged, in Python and in C alike."""

# Sizes of a correction relative to the solution. One that is negligible is still applied, which
# leaves an error at round-off. One that is small and has stopped shrinking is round-off itself.
NEGLIGIBLE, SMALL = 1e-11, 1e-6
# A somewhat larger one is as good if the pace of convergence says that it leaves next to nothing.
# That saves a factorisation, so only the plain route asks.
NEARLY_NEGLIGIBLE, LEFT_OVER = 1e-10, 1e-13
SMALL_BESIDE_OTHERS = 1e-9  # a component that vanishes holds only the round-off of the others
STOPPED = 0.9  # a correction that is this much of the last one has stopped shrinking
# After a long step the old matrix may be far off and magnify round-off, so it must show no more.
LONG_STEP, LAST_DIGITS = 1e-3, 1e-14
SOFTENED = 0.5  # the old matrix no longer counts where the stiffness has fallen to this share
SHARE_OF_GUESS = 1e-4  # a root of zero has no size of its own to judge corrections by
MOST_ITERATIONS = 50
SUFFICIENT_DECREASE, SHORTEST_STEP = 1e-4, 1e-9  # Armijo's usual rule, and where backtracking ends
# An extrapolated guess must be better by this much. After a jump or a turn it is not.
WORTH_EXTRAPOLATING = 0.5

# The test for a cusp, where a correction is small only because the slope is huge.
HARDLY_FALLEN = 1e-6  # a residual with more of its first size left calls for the test
# A move that is too short to matter beside a root, and long enough to leave a cusp behind: as a
# share of the solution, and in corrections.
NUDGE, LEAST_NUDGE = 1e-9, 100
OVERRATED = 50  # the matrix predicts so many times the change that a nudge makes

# The test for a leap.
SHORT_MOVE = 0.02  # as a share of a component's size; too short to reach another branch
ROUND_OFF = 1e-7  # a component that moves by less of the largest one holds only its round-off
NEARLY_LINEAR = 0.75  # if the root's matrix predicts this much of the move, nothing lies between
SAMPLES = 8  # along the path; a narrower reversal belongs to two roots that are about to merge
BARRIER = 2.0  # how far the residual may rise on the way
SAME_ROOT = 1e-4  # as a share of a component's size; far above the error of a solve
BISECTIONS = 5  # brings a start close enough to the root between for Newton to find that one
REVERSED = -1e-3  # a component that the residual hardly acts on must not count by its sign
