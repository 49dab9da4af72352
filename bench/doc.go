// Package bench measures Ballast as a whole. It is a module of its own, so that
// what it depends on stays out of users' builds.
package bench
