// glmFamily::evaluate in vector instructions, for the pairs of family and link that most fits use.
#pragma once

#include "model/row_terms.hpp"

namespace merkit::detail {

double binomialLogit(const Rows& rows, const double* eta, const RowTerms& out);
double binomialProbit(const Rows& rows, const double* eta, const RowTerms& out);
double binomialCloglog(const Rows& rows, const double* eta, const RowTerms& out);
double poissonLog(const Rows& rows, const double* eta, const RowTerms& out);
/// Only where alpha y is below kManyTimesTheta throughout.
double negativeBinomialLog(const Rows& rows, const double* eta, double alpha, const RowTerms& out);
double gammaLog(const Rows& rows, const double* eta, double phi, const RowTerms& out);

}  // namespace merkit::detail
