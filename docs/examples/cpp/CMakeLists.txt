cmake_minimum_required(VERSION 3.21)
project(cbpp_example LANGUAGES CXX)

find_package(merkit REQUIRED)

add_executable(cbpp main.cpp)
target_link_libraries(cbpp PRIVATE merkit::merkit)
