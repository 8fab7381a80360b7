// Package team has only tests: of users, rights, quotas and monitoring, through
// real servers and mounts.
package team
