# Time one fit by unmarked's pcountOpen, with standard errors. It prints seconds and log-likelihood.
# Arguments: a long CSV file, the dynamics, immigration (TRUE or FALSE), K (0 for the default), and
# the formulas of abundance, recruitment and survival.
suppressMessages(library(unmarked))
given <- commandArgs(trailingOnly = TRUE)
long <- read.csv(given[1])
sites <- unique(long$site)
y <- matrix(long$count, nrow = length(sites), byrow = TRUE)
first_rows <- long[match(sites, long$site), ]
covariates <- if ("elevation" %in% names(long)) {
  data.frame(elevation = first_rows$elevation / 1000, forest = first_rows$forest / 100)
}
frame <- unmarkedFramePCO(y, siteCovs = covariates, numPrimary = length(unique(long$year)))
bound <- if (given[4] == "0") max(y, na.rm = TRUE) + 20 else as.integer(given[4])
formulas <- lapply(given[5:7], as.formula)
seconds <- system.time(
  fit <- suppressWarnings(pcountOpen(
    formulas[[1]], formulas[[2]], formulas[[3]], ~1, frame,
    K = bound, dynamics = given[2], immigration = as.logical(given[3])
  ))
)[["elapsed"]]
cat(seconds, sprintf("%.4f", -fit@negLogLike), "\n")
