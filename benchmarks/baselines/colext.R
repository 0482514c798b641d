# Time a fit by unmarked's colext, with standard errors. It prints seconds and log-likelihood.
# Its argument is a long CSV file, with the covariate forest.
suppressMessages(library(unmarked))
long <- read.csv(commandArgs(trailingOnly = TRUE)[1])
sites <- unique(long$site)
y <- matrix(long$count, nrow = length(sites), byrow = TRUE)
covariates <- data.frame(forest = as.numeric(scale(long$forest[match(sites, long$site)])))
frame <- unmarkedMultFrame(y, siteCovs = covariates, numPrimary = length(unique(long$year)))
run <- function() colext(~forest, ~forest, ~forest, ~forest, frame)
# As for ours, one fit first: it loads code, which can take longer than fitting does.
fit <- run()
seconds <- median(replicate(5, system.time(run())[["elapsed"]]))
cat(seconds, sprintf("%.4f", -fit@negLogLike), "\n")
