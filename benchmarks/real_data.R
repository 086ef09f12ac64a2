# Writes clustered data sets from R's packages, and orm + robcov on each, to the folder given.
# Columns: y, id and time, and the covariates a, b and c.
suppressMessages({library(rms); library(jsonlite)})
folder <- commandArgs(TRUE)[1]
from <- function(name, package) {
  found <- new.env()
  data(list = name, package = package, envir = found)
  as.data.frame(found[[name]])
}
position <- function(id) ave(seq_along(id), id, FUN = seq_along)

sets <- list(
  "dietox: pig growth" = with(from("dietox", "geepack"), data.frame(y = Weight, id = Pig, time = Time, a = Time, b = Cu, c = Evit)),
  "ChickWeight: growth" = with(from("ChickWeight", "datasets"), data.frame(y = weight, id = Chick, time = Time, a = Time, b = paste0("d", Diet))),
  "Sitka: tree growth" = with(from("Sitka", "MASS"), data.frame(y = size, id = tree, time = Time, a = Time, b = treat)),
  "Orthodont: growth" = with(from("Orthodont", "nlme"), data.frame(y = distance, id = Subject, time = age, a = age, b = Sex)),
  "epil: seizure counts" = with(from("epil", "MASS"), data.frame(y = y, id = subject, time = period, a = lbase, b = trt, c = period)),
  "grouseticks: counts, many zeros" = with(from("grouseticks", "lme4"), data.frame(y = TICKS, id = BROOD, time = position(BROOD), a = HEIGHT, b = paste0("y", YEAR))),
  "koch: ordinal scale" = with(from("koch", "geepack"), data.frame(y = y, id = id, time = day, a = day, b = trt)),
  "wine: ordinal ratings" = with(from("wine", "ordinal"), data.frame(y = as.integer(rating), id = judge, time = as.integer(bottle), a = temp, b = contact)),
  "ergoStool: crossover" = with(from("ergoStool", "nlme"), data.frame(y = effort, id = Subject, time = as.integer(Type), a = Type)),
  "PBG: crossover" = with(from("PBG", "nlme"), data.frame(y = deltaBP, id = Rabbit, time = position(Rabbit), a = log(dose), b = Treatment)),
  "nlschools: school classes" = with(from("nlschools", "MASS"), data.frame(y = lang, id = class, time = position(class), a = IQ, b = SES)),
  "Milk: protein, with dropout" = with(from("Milk", "nlme"), data.frame(y = protein, id = Cow, time = Time, a = Time, b = Diet))
)

write_json(lapply(seq_along(sets), function(number) {
  path <- file.path(folder, paste0(number, ".csv"))
  write.csv(sets[[number]], path, row.names = FALSE)
  data <- read.csv(path, stringsAsFactors = TRUE)
  formula <- reformulate(setdiff(names(data), c("y", "id", "time")), "y")
  fit <- do.call(orm, list(formula, data, x = TRUE, y = TRUE, eps = 1e-9, tol = 1e-14, maxit = 100))
  cuts <- seq_len(num.intercepts(fit))
  list(name = names(sets)[number], path = path, formula = deparse(formula), slopes = coef(fit)[-cuts],
       se = sqrt(diag(as.matrix(robcov(fit, data$id)$var)))[-cuts])
}), file.path(folder, "orm.json"), digits = NA, auto_unbox = TRUE)
