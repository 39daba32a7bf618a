# Writes the data to the given file. Prints the seconds to split and fit, the three deviances, the
# seconds to simulate 10,000 lives, and the share of them on insulin and alive after 10 years.
suppressMessages(library(Epi))
data(DMlate)
write.csv(DMlate, commandArgs(trailingOnly = TRUE)[1], row.names = FALSE)
fitting <- system.time({
  whole <- suppressWarnings(Lexis(
    entry = list(per = dodm, age = dodm - dobth, dur = 0), exit = list(per = dox),
    exit.status = factor(!is.na(dodth), labels = c("dm", "dead")), data = DMlate, notes = FALSE
  ))
  cut <- cutLexis(whole, whole$doins, precursor.states = "dm", new.state = "ins", new.scale = "tins", split.states = TRUE)
  pieces <- splitLexis(cut, seq(0, 20, 0.25), "dur")
  fit <- function(from, to, extra = "") {
    rows <- pieces[pieces$lex.Cst == from, ]
    rows$event <- rows$lex.Xst == to
    at <- function(scale, zero) {
      seen <- (rows[[scale]] + rows$lex.dur)[rows$event]
      knots <- if (zero) c(0, quantile(seen, 1:4 / 5)) else quantile(seen, (1:5 - 0.5) / 5)
      sprintf("Ns(%s, knots = c(%s))", scale, paste(sprintf("%.15g", knots), collapse = ","))
    }
    terms <- c(at("age", FALSE), at("dur", TRUE), if (extra != "") at(extra, TRUE), "I(per - 2000)", "sex")
    glm(reformulate(terms, "event"), poisson, rows, offset = log(lex.dur))
  }
  models <- list(fit("dm", "ins"), fit("dm", "dead"), fit("ins", "dead(ins)", "tins"))
})[["elapsed"]]
start <- pieces[1, c(timeScales(pieces), "lex.Cst", "sex")]
start[1, c("per", "age", "dur", "tins")] <- c(1995, 60, 5, NA)
start$sex[1] <- "M"
rates <- list(dm = list(ins = models[[1]], dead = models[[2]]), ins = list("dead(ins)" = models[[3]]))
set.seed(1)
simulating <- system.time(lives <- simLexis(rates, start, t.range = 12, N = 10000))[["elapsed"]]
on_insulin <- sum(lives$lex.Cst == "ins" & lives$per <= 2005 & lives$per + lives$lex.dur > 2005) / 10000
cat(sprintf("%.15g", c(fitting, sapply(models, deviance), simulating, on_insulin)))
