// Package formats has only tests: that what earlier releases stored still opens whole.
package formats
