// New cases of contagious bovine pleuropneumonia in 15 Ethiopian herds over four periods (Lesnoff et al.,
// 2004, Preventive Veterinary Medicine 64, 27-40), as the arrays that merkit takes.
#pragma once

#include <merkit/types.hpp>

struct Cbpp {
  Cbpp() {
    // Herd, period, new cases and animals at risk.
    constexpr int kRows[kSize][4] = {
        {0, 0, 2, 14},   {0, 1, 3, 12},  {0, 2, 4, 9},   {0, 3, 0, 5},   {1, 0, 3, 22},  {1, 1, 1, 18},
        {1, 2, 1, 21},   {2, 0, 8, 22},  {2, 1, 2, 16},  {2, 2, 0, 16},  {2, 3, 2, 20},  {3, 0, 2, 10},
        {3, 1, 0, 10},   {3, 2, 2, 9},   {3, 3, 0, 6},   {4, 0, 5, 18},  {4, 1, 0, 25},  {4, 2, 0, 24},
        {4, 3, 1, 4},    {5, 0, 3, 17},  {5, 1, 0, 17},  {5, 2, 0, 18},  {5, 3, 1, 20},  {6, 0, 8, 16},
        {6, 1, 1, 10},   {6, 2, 3, 9},   {6, 3, 0, 5},   {7, 0, 12, 34}, {8, 0, 2, 9},   {8, 1, 0, 6},
        {8, 2, 0, 8},    {8, 3, 0, 6},   {9, 0, 1, 22},  {9, 1, 1, 22},  {9, 2, 0, 18},  {9, 3, 2, 22},
        {10, 0, 0, 25},  {10, 1, 5, 27}, {10, 2, 3, 22}, {10, 3, 1, 22}, {11, 0, 2, 10}, {11, 1, 1, 8},
        {11, 2, 0, 6},   {11, 3, 0, 5},  {12, 0, 1, 21}, {12, 1, 2, 24}, {12, 2, 0, 19}, {12, 3, 0, 23},
        {13, 0, 11, 19}, {13, 1, 0, 2},  {13, 2, 0, 3},  {13, 3, 0, 2},  {14, 0, 1, 19}, {14, 1, 1, 15},
        {14, 2, 1, 15},  {14, 3, 0, 15}};
    for (int i = 0; i < kSize; ++i) {
      const auto [group, period, cases, animals] = kRows[i];
      herd[i] = group;
      X(i, 0) = X(i, period) = 1;
      trials[i] = animals;
      proportion[i] = cases / trials[i];
    }
  }

  static constexpr int kSize = 56;
  merkit::IndexVector herd = merkit::IndexVector(kSize);
  merkit::Matrix X = merkit::Matrix::Zero(kSize, 4);  // an intercept, and periods 2 to 4
  merkit::Vector trials = merkit::Vector(kSize), proportion = merkit::Vector(kSize);
};
