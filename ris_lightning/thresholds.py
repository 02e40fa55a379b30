"""The thresholds that verdicts, terms and recommendations share, each with its reason."""

# How much evidence is needed.

# The chance that a right fit gains any term. A needless term costs only a little variance.
TERM_SIGNIFICANCE = 0.01
# The chance that a search of a sound log ends in a warning. There are about ten such searches.
WARNING_SIGNIFICANCE = 1e-3
# The same in standard errors, for one statistic and for the worst of thousands. Each is a little
# above the normal quantile, because importance weights are skewed.
BEYOND_CHANCE = 4.0
BEYOND_SEARCH = 5.0
# In nats. A fit by maximum likelihood cannot lose by this much to a policy that its class contains.
PROOF_OF_MISFIT = 3.0

# How many independent cases are needed: episodes, clusters or visits, counted or effective.

MIN_SAMPLE = 10  # with fewer, even a variance is a guess
SMALL_SAMPLE = 30  # with fewer, a mean is far from normal
LARGE_SAMPLE = 50  # with fewer, a skewness is mostly noise

# In steps. Over more, each fitted parameter's noise compounds, and so does a backward regression's.
SHORT_EPISODE = 12

# How much of the episodes, the steps or the interval a fault may touch.

NOTICEABLE_SHARE = 0.01  # about the standard error of a share in an ordinary log
SMALL_SHARE = 0.05  # what a 95% interval may leave out
LARGE_SHARE = 0.25  # the answer then describes another policy or another log
MOST_SHARE = 0.5

# How large a difference matters.

# In standard errors. With this bias, a 95% interval still covers 92%.
NEGLIGIBLE_SHIFT = 0.5
# Of a squared error. Its estimate is noisy, so a usual choice gives way only to a clear gain.
CLEARLY_SMALLER = 0.7
# Times the logged mean's standard error, on which no model can much improve.
POOR_ERROR = 1.5
# Of a variance. Clusters that inflate it by less than this leave a coverage of 93%.
NOTABLE_INFLATION = 1.2
# A slice whose mean step ratio is above this has a slight misfit, and not a hole.
HOLE_RATIO = 0.9
# The kurtosis of a long tail. That of an exponential is 9.
LONG_TAIL_KURTOSIS = 10
# The share of a feature's variance that the reward explains. A baseline measure seldom gets here.
NEAR_COPY = 0.9
# Probabilities that sum to more than this are not merely rounded.
FAR_ABOVE_ONE = 1.2

# What learnt dynamics may get wrong. These were tuned on simulated robots and systems.

MOST_UNEXPLAINED = 1.1  # their squared error, over that of a constant guess
MOST_MEMORY_GAIN = 0.03  # the share of an outcome's variance that a longer past explains
MOST_NOISE_RATIO = 2.0  # the size of their held-out errors, over that of their own noise

# What is only rounding.

ROUNDING = 1e-9  # as a share of a number in double precision
SAME_PROBABILITY = 1e-6  # a policy may have been computed in single precision
