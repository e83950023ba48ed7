// All of merkit. Each header below also stands alone, and states its own contract.
#pragma once

#include "merkit/covariance.hpp"
#include "merkit/criterion.hpp"
#include "merkit/density.hpp"
#include "merkit/family.hpp"
#include "merkit/fit.hpp"
#include "merkit/jet.hpp"
#include "merkit/link.hpp"
#include "merkit/many.hpp"
#include "merkit/model.hpp"
#include "merkit/pirls.hpp"
#include "merkit/predictor.hpp"
#include "merkit/quadrature.hpp"
#include "merkit/relation.hpp"
#include "merkit/response.hpp"
#include "merkit/runtime.hpp"
#include "merkit/types.hpp"
