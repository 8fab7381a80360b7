// Package pb holds the messages and stubs generated from the .proto files.
package pb

//go:generate protoc --go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. volumes.proto peers.proto keepers.proto upkeep.proto accounts.proto retention.proto geoplex.proto imports.proto
