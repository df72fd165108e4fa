# Generates the files in this folder from made-up values: `Rscript generate.R`, in a UTF-8 locale.
suppressMessages({library(haven); library(data.table); library(bit64); library(dplyr)})

kinds <- data.frame(
  name = c("Ace", "Café", NA), sales = c(1.5, NA, 3), staff = c(1L, NA, 3L), listed = c(TRUE, NA, FALSE),
  sector = factor(c("b", NA, "a")), day = as.Date(c("2020-01-31", NA, "1500-03-01")),
  time = as.POSIXct(c("2020-01-01 00:00:00", NA, "2020-07-01 12:30:00"), tz = "Europe/Berlin"),
  id = as.integer64(c("9007199254740993", NA, "9007199254740992")), sequence = 4:6, sorted = sort(c(3, 1, 2)),
  latin = iconv(c("é", "ü", "x"), "UTF-8", "latin1"),
  printed = as.character(c(1e5, 0.1 + 0.2, 1234567890123456)),
  printed_whole = as.character(c(100000L, NA, 110000L))
)
kinds$size <- labelled(c(1, 2, NA), c(Small = 1, Large = 2))
kinds$answer <- labelled_spss(c(1, 9, -2), na_values = 9, na_range = c(-5, -1))
kinds$parts <- list(1, NULL, as.raw(1:3))
kinds$calendar <- as.POSIXlt(kinds$time)
kinds$pair <- matrix(1:6, 3)
saveRDS(kinds, "kinds.rds")
saveRDS(kinds, "kinds_version_2.rds", version = 2, compress = "xz")
saveRDS(kinds, "kinds_text.rds", ascii = TRUE, compress = "bzip2")

firms <- data.frame(name = c("a", "b", "c"), x = c(1.5, 2, 3))
tibble <- as_tibble(firms); keyed <- setkey(as.data.table(firms), name); grouped <- group_by(firms, name)
filtered <- firms[c(3, 1), ]; named <- data.frame(x = c(1.5, 2), row.names = c("a", "b"))
flows <- matrix(1:6, 2, dimnames = list(c("a", "b"), c("a", "b", "c"))); bare <- matrix(1:4, 2)
nested <- list(inner = firms, columns = list(p = 1:2, q = c("u", "v")))
unzoned <- data.frame(time = .POSIXct(3600))
endless <- structure(list(x = 1:2000000000), class = "data.frame", row.names = c(NA, -2000000000L))
save(tibble, keyed, grouped, filtered, named, flows, bare, nested, unzoned, endless, file = "several.RData")

fit <- lm(x ~ 1, firms); increment <- compiler::cmpfun(function(x) x + 1); weights <- c(1, 2); scope <- new.env()
scope$base <- .BaseNamespaceEnv; scope$package <- as.environment("package:stats")
delayedAssign("later", 1 + k, scope, scope)
scope$nested <- compiler::cmpfun(eval(bquote(function() .(increment)(1))))
scope$weak <- rlang::new_weakref(scope)
for (i in 1:1100) assign(paste0("v", i), 0)
save(list = c("fit", "increment", "weights", "scope", paste0("v", 1:1100), "firms"), file = "workspace.RData", compress = "xz")

suppressWarnings(write_sas(kinds[c("name", "sales", "day", "time")], "kinds.sas7bdat"))
connection <- gzfile("kinds.sas7bdat.gz", "wb")
writeBin(readBin("kinds.sas7bdat", "raw", 1e6), connection)
close(connection)
unlink("kinds.sas7bdat")
