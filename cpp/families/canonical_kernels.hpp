// Link, score, weights and log-density in one vectorized pass, for the two models that most people fit.
// Each returns the summed log-density, less the saturated model's.
#pragma once

#include "model/row_terms.hpp"

namespace merkit::detail {

double binomialLogit(const Rows& rows, const double* eta, const RowTerms& out);
double poissonLog(const Rows& rows, const double* eta, const RowTerms& out);

}  // namespace merkit::detail
