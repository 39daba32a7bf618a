# Makes tests/expected/mgus2_population.csv: Rscript tests/expected/population.R, from the top.
# The cohort is prepared as in tests/population_data.py.
suppressMessages({library(survival); library(relsurv); library(popEpi)})
year <- 365.25
d <- mgus2
d$age <- d$age + (d$id * 37) %% 101 / 101
d$period <- d$dxyr + (d$id * 53) %% 103 / 103
d$time <- d$futime / 12
d$sex <- factor(d$sex, c("M", "F"), c("male", "female"))
out <- NULL
keep <- function(case, group, time, estimate, se = NA, lower = NA, upper = NA) {
  out <<- rbind(out, data.frame(case, group, time, estimate, se, lower, upper))
}

# survexp.us by plain calendar years of 365.25 days, and as it stands, with its birthday rule.
birthday <- survexp.us
attr(birthday, "cutpoints")[[3]] <- as.Date("1970-01-01") + (1940:2014 - 1970) * year
plain <- birthday
attr(plain, "type")[3] <- 3
d$days <- d$time * year
d$age_days <- d$age * year
d$date <- as.Date("1970-01-01") + (d$period - 1970) * year

for (name in c("plain", "birthday")) {
  fit <- pyears(Surv(days, death) ~ sex, d, ratetable = get(name), scale = year,
                rmap = list(age = age_days, sex = sex, year = date))
  keep(paste0("pyears_", name), levels(d$sex), 0, c(fit$expected))
}
fit <- pyears(Surv(days, death) ~ tcut(age_days, c(0, 70, 80, 200) * year) +
                tcut(0 * days, c(0, 5.01, 200) * year), d, ratetable = plain, scale = year,
              rmap = list(age = age_days, sex = sex, year = date))
keep("pyears_bands", "expected", 1:6, c(t(fit$expected)))
keep("pyears_bands", "observed", 1:6, c(t(fit$event)))
keep("pyears_bands", "person_time", 1:6, c(t(fit$pyears)))

# The cohort methods of survexp are exact only if the times include every exit.
times <- c(1, 5, 10, 20)
d$potential <- ifelse(d$death == 1, 2001 - d$period, d$time) * year
for (method in c("ederer", "conditional", "hakulinen")) {
  d$exit <- if (method == "hakulinen") d$potential else d$days
  at <- sort(unique(c(times * year, d$exit[d$exit < 20 * year])))
  fit <- survexp(if (method == "ederer") ~1 else exit ~ 1, d, ratetable = plain, method = method, times = at,
                 rmap = list(age = age_days, sex = sex, year = date))
  keep(method, "all", times, fit$surv[match(times * year, at)])
}
at <- seq(0, 10 * year, length.out = 2001)
fit <- survexp(~1, d, ratetable = plain, times = at, rmap = list(age = age_days, sex = sex, year = date))
keep("years_lost", "population", 10, sum(c(1, rep(c(4, 2), 999), 4, 1) * (1 - fit$surv)) / 600)
d$cause <- factor(d$death * (1 + d$pstat), 0:2, c("alive", "other", "myeloma"))
fit <- survfit(Surv(time, cause) ~ 1, d, influence = TRUE)
widths <- diff(pmin(c(0, fit$time, Inf), 10))
se <- sapply(2:3, function(state) sqrt(sum((fit$influence.pstate[, , state] %*% widths)^2)))
keep("years_lost", c("other", "myeloma"), 10, summary(fit, rmean = 10)$table[2:3, "rmean"], se)

# Between two of its times, rs.surv holds each subject's rate. So it gets a time for every day.
fit <- rs.surv(Surv(days, death) ~ sex, d, ratetable = plain, type = "fleming-harrington",
               add.times = unique(c(times * year, 1:(20 * year))),
               rmap = list(age = age_days, sex = sex, year = date))
fit <- summary(fit, times = times * year)
keep("relsurv", rep(levels(d$sex), each = 4), times, fit$surv, fit$std.err, fit$lower, fit$upper)
fit <- rsadd(Surv(days, death) ~ sex + I(mspike > 1.5), d[!is.na(d$mspike), ], ratetable = plain,
             int = c(0, 1.01, 5.01) * year / 365.241, method = "max.lik", control = list(epsilon = 1e-12, maxit = 100),
             rmap = list(age = age_days, sex = sex, year = date))
keep("rsadd", c("female", "spike", "first", "later"), 0, coef(fit), sqrt(diag(fit$var)))

rates <- data.frame(expand.grid(agegroup = 0:109, sex = factor(levels(d$sex), levels(d$sex)), year = 1940:2014),
                    haz = c(unclass(survexp.us)) * year)
d <- with(d, data.frame(sex, death, mspike, period, birth = period - age, exit = period + time,
                        band = cut(age, c(15, 45, 55, 65, 75, Inf), right = FALSE)))
cut <- lexpand(d, birth = birth, entry = period, exit = exit, status = death,
               breaks = list(age = 0:120, per = 1940:2014))
cut$agegroup <- floor(cut$age + 1e-9); cut$year <- floor(cut$per + 1e-9)
cells <- aggregate(cbind(obs = lex.Xst == 1, pyrs = lex.dur) ~ agegroup + year + sex, cut, sum)
fit <- sir(cells, "obs", "pyrs", ref.data = rates, ref.rate = "haz", adjust = c("agegroup", "year", "sex"),
           print = "sex", conf.type = "univariate")
keep("sir", as.character(fit$sex), 0, fit$sir, NA, fit$sir.lo, fit$sir.hi)
cells$band <- pmin(cells$agegroup %/% 5 * 5, 85)
for (standard in c("world", "europe", "nordic")) {
  fit <- rate(cells[cells$band >= 50, ], obs = obs, pyrs = pyrs, print = sex, adjust = band,
              weights = list(band = stdpop18[[standard]][11:18]))
  keep(paste0("rate_", standard), as.character(fit$sex), 0, fit$rate.adj, fit$SE.rate.adj)
}
cut <- lexpand(d[!is.na(d$mspike), ], birth = birth, entry = period, exit = exit, status = death,
               pophaz = rates, breaks = list(fot = c(0, 1.01, 5.01), age = 0:120, per = 1940:2014))
cut$spike <- cut$mspike > 1.5
cut$later <- cut$fot > 1.01 - 1e-9
fit <- relpois(cut, lex.Xst ~ sex + spike + later, fot.breaks = c(0, 1.01, 5.01),
               control = list(epsilon = 1e-14, maxit = 200))
keep("relpois", c("Intercept", "female", "spike", "later"), 0, coef(fit), sqrt(diag(vcov(fit))))

# popEpi works in intervals, here of about a week, whose ends avoid the exits.
fot <- c(0, seq(1 / 96, 5.02, 1 / 48))
by_scales <- setNames(rates, c("age", "sex", "per", "haz"))
net <- function(breaks, ...) {
  cut <- lexpand(d, birth = birth, entry = period, exit = exit, status = death,
                 breaks = breaks)
  fit <- survtab(data = cut, pophaz = by_scales, surv.type = "surv.rel", relsurv.method = "pp", surv.method = "hazard",
                 breaks = list(fot = fot), ...)
  as.data.frame(fit[match(fot[c(50, 242)], fit$Tstop), ])
}
fit <- net(list(per = c(1985, 1995)), formula = Surv(fot, lex.Xst) ~ 1)
keep("popepi_window", "all", fit$Tstop, fit$r.pp, fit$SE.r.pp)
fit <- net(NULL, formula = Surv(fot, lex.Xst) ~ adjust(band), weights = list(band = c(7, 12, 23, 29, 29)))
keep("popepi_icss1", "all", fit$Tstop, fit$r.pp.as, fit$SE.r.pp.as)

numbers <- sapply(out, is.numeric)
out[numbers] <- lapply(out[numbers], signif, 12)
write.csv(out, "tests/expected/mgus2_population.csv", row.names = FALSE, quote = FALSE)
