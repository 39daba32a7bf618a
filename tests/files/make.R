# Writes the files of R and SAS in this folder. All numbers are invented.
library(mstate)
library(Epi)
library(haven)

stays <- data.frame(
  id = c("007", "007", "012"),
  from = factor(c("well", "ill", "well"), c("well", "ill")),
  to = factor(c("ill", "dead", NA)),
  start = as.Date(c("2001-01-01", "2001-01-11", "1650-03-01")),
  stop = as.Date(c("2001-01-11", "2001-02-01", "1650-03-06"))
)
kinds <- stays
kinds$seen <- as.POSIXct(c("2020-03-28 12:00", NA, "2020-03-29 12:00"), "Europe/Copenhagen")
kinds$waited <- as.difftime(c(1, 2.5, 3), units = "weeks")
kinds$count <- c(1L, NA, 3L)
kinds$dose <- c(0.1, NaN, NA)
kinds$smokes <- c(TRUE, NA, FALSE)
kinds$country <- c("NA", NA, iconv("\u00c5land", "UTF-8", "latin1"))
kinds$digits <- as.character(c(1L, NA, 3L))
kinds$stage <- ordered(c("II", "II", "I"), c("III", "II", "I"))
kinds$sex <- labelled_spss(c(2, 2, 9), c(male = 1, female = 2), na_values = 9)
kinds$scaled <- scale(c(1, 2, 3))
kinds$pair <- cbind(a = 1:3, b = 4:6)
saveRDS(kinds, "kinds.rds")
saveRDS(stays, "ascii.rds", ascii = TRUE, compress = FALSE, version = 2)

wide <- data.frame(
  t_ill = c(2, 4, 3, 1), ill = c(1, 0, 0, 1), t_end = c(5, 4, 3, 6), died = c(1, 0, 1, 0),
  age = c(50, 60, 70, 80)
)
moves <- trans.illdeath(c("well", "ill", "dead"))
long <- msprep(c(NA, "t_ill", "t_end"), c(NA, "ill", "died"), wide, moves, keep = "age")
expanded <- expand.covs(long, "age")
write.csv(long, "msdata.csv")

lexis <- Lexis(
  entry = list(period = c(2000.1, 2001.7, 2003.3, 1999.9), age = wide$age),
  duration = wide$t_end,
  entry.status = factor(rep("well", 4), c("well", "dead")),
  exit.status = factor(wide$died, 0:1, c("well", "dead")),
  data = data.frame(sex = c(1, 2, 2, 1))
)
lexis <- cutLexis(
  lexis, cut = c(52, NA, NA, 81), timescale = "age", new.state = "ill", new.scale = "years_ill",
  precursor.states = "well"
)
write.csv(lexis, "lexis.csv")
save(long, expanded, lexis, moves, file = "workspace.RData", compress = "xz")

coded <- data.frame(
  id = stays$id, state = c(1, 2, 1), next_ = c(2, 3, 0),
  start = as.Date(c("2001-01-01", "2001-01-11", "1950-03-01")),
  stop = as.Date(c("2001-01-11", "2001-02-01", "1950-03-06"))
)
attr(coded$state, "format.sas") <- "STATE"
attr(coded$next_, "format.sas") <- "STATE"
suppressWarnings(write_sas(coded, "coded.sas7bdat"))
