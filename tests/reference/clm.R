# Writes clm.json. From the root of the repository: Rscript tests/reference/clm.R
library(ordinal)
d <- read.csv("tests/reference/ordinal.csv")
d <- transform(d, y = ordered(y), lab = c("a", "b", "c")[id %% 3 + 1], o = t / 2)
new <- data.frame(x = c(-0.5, 0.3, 1), t = c(0, 0.4, 1), lab = c("a", "b", "c"), o = 0.1)
exact <- clm.control(gradTol = 1e-11, relTol = 1e-11, maxIter = 500, maxLineIter = 50)
describe <- function(f) list(
  coef = as.list(coef(f)), se = as.list(sqrt(diag(vcov(f)))), loglik = f$logLik,
  prob = unname(predict(f, new, type = "prob")$fit)
)
links <- c("logit", "probit", "cloglog", "loglog")
found <- list(
  version = format(packageVersion("ordinal")),
  scale = sapply(links, simplify = FALSE, function(link) {
    describe(clm(y ~ x + t, scale = ~ lab + t, data = d, link = link, control = exact))
  }),
  strata = sapply(links, simplify = FALSE, function(link) {
    describe(clm(y ~ x + t, nominal = ~lab, data = d, link = link, control = exact))
  }),
  both = describe(clm(y ~ x + offset(o), scale = ~t, nominal = ~lab, data = d, control = exact))
)
writeLines(jsonlite::toJSON(found, digits = 12, auto_unbox = TRUE), "tests/reference/clm.json")
