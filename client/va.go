package client

import (
	"context"

	"github.com/caravanfs/caravanfs/client/internal/socket"
	"github.com/caravanfs/caravanfs/venus"
)

const (
	methodAttachVA     socket.Method[venus.VASpec, venus.Status] = "va attach"
	methodConnectVA    socket.Method[string, venus.Status]       = "va connect"
	methodDisconnectVA socket.Method[nothing, venus.Status]      = "va disconnect"
	methodReplayVA     socket.Method[nothing, venus.Status]      = "va replay"
	methodRebuildVA    socket.Method[rebuild, venus.Status]      = "va rebuild"
	methodAddVAHost    socket.Method[hostChange, venus.Status]   = "va add-host"
	methodRemoveVAHost socket.Method[hostChange, venus.Status]   = "va remove-host"
)

type rebuild struct {
	Device string
	Size   int64
	Force  bool
}

type hostChange struct {
	Name  string
	Force bool
}

// thenStatus answers a method with the status after act.
func thenStatus[A any](s *socket.Server, v *venus.Venus, m socket.Method[A, venus.Status], act func(context.Context, A) error) {
	m.Handle(s, func(ctx context.Context, arg A) (venus.Status, error) {
		err := act(ctx, arg)
		return v.Status(), err
	})
}

func (d *daemon) registerVA(s *socket.Server) {
	v := d.venus
	thenStatus(s, v, methodAttachVA, v.AttachVA)
	thenStatus(s, v, methodConnectVA, v.ConnectVA)
	thenStatus(s, v, methodDisconnectVA, func(ctx context.Context, _ nothing) error { return v.DisconnectVA(ctx) })
	thenStatus(s, v, methodReplayVA, func(ctx context.Context, _ nothing) error { return v.ReplayVA(ctx) })
	thenStatus(s, v, methodRebuildVA, func(ctx context.Context, r rebuild) error { return v.RebuildVA(ctx, r.Device, r.Size, r.Force) })
	thenStatus(s, v, methodAddVAHost, func(ctx context.Context, h hostChange) error { return v.AddVAHost(ctx, h.Name, h.Force) })
	thenStatus(s, v, methodRemoveVAHost, func(ctx context.Context, h hostChange) error { return v.RemoveVAHost(ctx, h.Name, h.Force) })
}

// AttachVA is venus.Venus.AttachVA.
func (c *Control) AttachVA(ctx context.Context, spec venus.VASpec) (venus.Status, error) {
	return status(ctx, c, methodAttachVA, spec)
}

// ConnectVA is venus.Venus.ConnectVA. The device's path is absolute.
func (c *Control) ConnectVA(ctx context.Context, device string) (venus.Status, error) {
	return status(ctx, c, methodConnectVA, device)
}

// DisconnectVA is venus.Venus.DisconnectVA.
func (c *Control) DisconnectVA(ctx context.Context) (venus.Status, error) {
	return status(ctx, c, methodDisconnectVA, false)
}

// ReplayVA is venus.Venus.ReplayVA.
func (c *Control) ReplayVA(ctx context.Context) (venus.Status, error) {
	return status(ctx, c, methodReplayVA, false)
}

// RebuildVA is venus.Venus.RebuildVA. The device's path is absolute.
func (c *Control) RebuildVA(ctx context.Context, device string, size int64, force bool) (venus.Status, error) {
	return status(ctx, c, methodRebuildVA, rebuild{device, size, force})
}

// AddVAHost is venus.Venus.AddVAHost.
func (c *Control) AddVAHost(ctx context.Context, name string, force bool) (venus.Status, error) {
	return status(ctx, c, methodAddVAHost, hostChange{name, force})
}

// RemoveVAHost is venus.Venus.RemoveVAHost.
func (c *Control) RemoveVAHost(ctx context.Context, name string, force bool) (venus.Status, error) {
	return status(ctx, c, methodRemoveVAHost, hostChange{name, force})
}
