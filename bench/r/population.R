# Takes the name of a function, a cohort and a life table. Prints its seconds, and its estimates.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
year <- 365.25
as_date <- function(years) as.Date("1970-01-01") + (years - 1970) * year
cohort <- read.csv(arguments[2])
rates <- read.csv(arguments[3])
axes <- lapply(rates[c("age", "sex", "period")], unique)
table <- structure(
  array(rates$rate / year, unname(lengths(axes)), setNames(axes, c("age", "sex", "year"))),
  type = c(2, 1, 3), cutpoints = list(axes$age * year, NULL, as_date(axes$period)), class = "ratetable"
)
cohort <- with(cohort, data.frame(
  days = round(stop * year), dead = to %in% "dead", age = age * year, sex = factor(sex, axes$sex),
  year = as_date(period)
))
times <- c(1, 5, 10) * year
if (arguments[1] == "rs.surv") suppressMessages(library(relsurv))
seconds <- system.time(estimates <- switch(arguments[1],
  pyears = with(pyears(Surv(days, dead) ~ 1, cohort, ratetable = table), event / expected),
  survexp = survexp(~1, cohort, ratetable = table, times = times)$surv,
  rs.surv = summary(rs.surv(
    Surv(days, dead) ~ 1, cohort, ratetable = table, type = "fleming-harrington", add.times = times,
    rmap = list(age = age, sex = sex, year = year)
  ), times = times)$surv
))[["elapsed"]]
cat(sprintf("%.15g", c(seconds, estimates)))
