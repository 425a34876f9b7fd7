# The rival of `climate.py`: the latent-variable model of the R package SpatialExtremes.
# Rscript spatial_extremes.R MAXIMA.csv SITES.csv PERIOD...
# SITES.csv has x, y and covariates. Its rows past the columns of MAXIMA.csv are new sites, whose
# posterior median levels are printed, a row for each.
suppressMessages(library(SpatialExtremes))
set.seed(1)
arguments <- commandArgs(trailingOnly = TRUE)
maxima <- as.matrix(read.csv(arguments[1]))
sites <- as.matrix(read.csv(arguments[2]))
periods <- as.numeric(arguments[-(1:2)])
fitted <- seq_len(ncol(maxima))
xy <- sites[, c("x", "y")]
covariates <- scale(sites[, -(1:2), drop = FALSE])

# The package starts each station at its own maximum likelihood. On a short record that shape can be
# absurd, and the chain never leaves it. So we start from a Gumbel law with the station's moments.
by_moments <- function(x) {
  scale <- 0.78 * sd(x, na.rm = TRUE)
  c(mean(x, na.rm = TRUE) - 0.577 * scale, scale, 0.001)
}
environment(latent) <- list2env(list(gevmle = by_moments), parent = environment(latent))

# Priors and jumps are on the scale of the data. The three fields have exponential correlations.
centre <- median(maxima, na.rm = TRUE)
spread <- sd(maxima, na.rm = TRUE)
reach <- median(dist(xy[fitted, ])) / 2
slopes <- ncol(covariates)
trend <- reformulate(colnames(covariates), "y")
each <- function(value) list(loc = value, scale = value, shape = value)
means <- list(loc = c(centre, rep(0, slopes)), scale = c(0.7 * spread, rep(0, slopes)), shape = 0)
sills <- c(0.3 * spread, 0.07 * spread, 0.03)^2
chain <- latent(
  maxima, xy[fitted, ], "powexp", trend, trend, y ~ 1, covariates[fitted, , drop = FALSE],
  hyper = list(
    sills = list(loc = c(2, sills[1]), scale = c(2, sills[2]), shape = c(2, sills[3])),
    ranges = each(c(2, reach / 2)),
    smooths = each(c(1, 1)),
    betaMeans = means,
    betaIcov = list(
      loc = diag(1 / (spread * c(1, rep(0.3, slopes)))^2),
      scale = diag(1 / (spread * c(0.5, rep(0.07, slopes)))^2),
      shape = matrix(1 / 0.2^2)
    )
  ),
  prop = list(gev = c(0.25 * spread, 0.1, 0.04), ranges = rep(1, 3), smooths = rep(0, 3)),
  start = list(sills = sills, ranges = rep(reach, 3), smooths = rep(1, 3), beta = means),
  n = 1000, thin = 10, burn.in = 2000
)

# A row of a chain has the trend's coefficients, the sill, range and smoothness, and the stations' values.
distance <- as.matrix(dist(xy))
at_new_sites <- function(draws, design) {
  terms <- ncol(design)
  matrix(apply(draws, 1, function(draw) {
    mean <- design %*% draw[seq_len(terms)]
    correlation <- exp(-distance / draw[terms + 2])
    between <- correlation[fitted, -fitted, drop = FALSE]
    weights <- solve(correlation[fitted, fitted], between)
    kriged <- mean[-fitted] + t(weights) %*% (draw[-seq_len(terms + 3)] - mean[fitted])
    rnorm(length(kriged), kriged, sqrt(draw[terms + 1] * (1 - colSums(weights * between))))
  }), ncol = nrow(draws))
}
loc <- at_new_sites(chain$chain.loc, cbind(1, covariates))
scale <- at_new_sites(chain$chain.scale, cbind(1, covariates))
shape <- at_new_sites(chain$chain.shape, matrix(1, nrow(sites)))
levels <- sapply(periods, function(period) {
  apply(loc + scale * ((-log(1 - 1 / period))^-shape - 1) / shape, 1, median)
})
write.table(matrix(levels, ncol = length(periods)), row.names = FALSE, col.names = FALSE)
