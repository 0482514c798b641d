# Rscript record.R: what R makes of each formula in answers.tsv, on the table in sites.csv.
# The rank and the residual sum of squares of a regression tell the column space and the offset.
library(splines)
icuSetCollate(locale = "en_US")
sites <- read.csv("sites.csv", check.names = FALSE, colClasses = c(visit = "character"))
answers <- read.delim("answers.tsv", quote = "")
for (i in seq_len(nrow(answers))) {
  fit <- lm(as.formula(paste("y ~", gsub("=\\[(.*)\\]", "=c(\\1)", answers$formula[i]))), sites)
  answers[i, c("rank", "squares")] <- c(fit$rank, signif(sum(residuals(fit)^2), 10))
}
write.table(answers, "answers.tsv", sep = "\t", quote = FALSE, row.names = FALSE)
