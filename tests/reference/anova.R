# Write anova.json: rms's Wald tests on pbcseq. Run it from the root of the repository.
suppressMessages({
  library(rms)
  library(jsonlite)
})
pbc <- read.csv("cpmgee/datasets/pbcseq.csv")
pbc$years <- pbc$day / 365.25
pbc$stage <- factor(pbc$stage)
fit <- orm(
  bili ~ sex * rcs(years, c(0, 1, 4, 10)) + trt * stage + pol(age, 2),
  data = pbc, x = TRUE, y = TRUE, eps = 1e-10, maxit = 50
)
table <- anova(robcov(fit, pbc$id))
rows <- data.frame(name = trimws(rownames(table)), statistic = table[, 1], df = table[, 2])
write_json(rows, "tests/reference/anova.json", digits = NA, pretty = TRUE)
