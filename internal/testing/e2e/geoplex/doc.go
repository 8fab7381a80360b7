// Package geoplex has only tests: of sites that protect each other, through real servers and mounts.
package geoplex
