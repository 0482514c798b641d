# Rscript record.R: what unmarked and lme4 make of the simulated survey in visits.csv.
suppressMessages({library(unmarked); library(lme4)})
long <- read.csv("visits.csv", stringsAsFactors = TRUE)
wide <- function(x) matrix(x, ncol = 3, byrow = TRUE)
sites <- subset(long, visit == 1)
sites$site <- factor(sites$site)
frame <- function(make, y) make(wide(y), sites[c("site", "x", "region")], long[c("observer", "wind")])
counts <- frame(unmarkedFramePCount, long$count)
found <- frame(unmarkedFrameOccu, 1 * (long$count > 0))
rows <- list()
keep <- function(model, what, values) {
  rows[[length(rows) + 1]] <<- data.frame(model, what, value = signif(unname(values), 8))
}
of_unmarked <- function(model, fit, random = FALSE) {
  keep(model, "log_likelihood", -fit@negLogLike)
  keep(model, "estimate", coef(fit))
  keep(model, "se", SE(fit))
  if (random) keep(model, "sd", sigma(fit)$sigma)
}
of_lme4 <- function(model, fit) {
  keep(model, "log_likelihood", as.numeric(logLik(fit)))
  keep(model, "estimate", fixef(fit))
  keep(model, "se", sqrt(diag(vcov(fit))))
  keep(model, "sd", rev(as.data.frame(VarCorr(fit))$sdcor))
}
of_unmarked("pcount", fit <- pcount(~ wind ~ x, counts, K = 100))
capture.output(tables <- summary(fit)) -> unused
keep("pcount", "z", c(tables$state$z, tables$det$z))
keep("pcount", "p_value", c(tables$state[[4]], tables$det[[4]]))
of_unmarked("pcount NB", pcount(~ wind ~ x, counts, K = 100, mixture = "NB"))
of_unmarked("occu", occu(~ wind ~ x, found))
of_unmarked("pcount observer", pcount(~ wind + (1 | observer) ~ x, counts, K = 100), TRUE)
of_unmarked("pcount both", pcount(~ wind + (1 | observer) ~ x + (1 | region), counts, K = 100), TRUE)
of_unmarked("occu observer", occu(~ wind + (1 | observer) ~ x, found), TRUE)
of_lme4("glmer region", glmer(count ~ x + (1 | region), sites, poisson))
of_lme4("glmer nested", glmer(count ~ x + (1 | region) + (1 | site), sites, poisson))
of_lme4("glmer crossed", glmer(count > 0 ~ wind + (1 | observer) + (1 | region), long, binomial))
histories <- do.call(cbind, lapply(long[paste0("seen", 1:4)], wide))
dynamic <- colext(~ x, ~ x, ~ 1, ~ 1, unmarkedMultFrame(histories, sites["x"], numPrimary = 4))
keep("colext", "projected", projected(dynamic)["occupied", ])
keep("colext", "smoothed", smoothed(dynamic)["occupied", ])
write.table(do.call(rbind, rows), "answers.tsv", sep = "\t", quote = FALSE, row.names = FALSE)
