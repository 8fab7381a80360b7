package vm

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/feature/vm/qemu"
)

// The names in a version, or in a working copy.
const (
	manifestFile = "manifest.json"
	diskFile     = "disk"
	memoryFile   = "memory"
	devicesFile  = "devices"
	orderFile    = "order"
	// originFile is the manifest that a working copy started with.
	originFile = "origin.json"
)

const manifestFormat = "CaravanFS VM version"

// An Event is what made a version.
type Event string

// The events.
const (
	Created    Event = "created"
	Suspended  Event = "suspended"
	PoweredOff Event = "powered off"
	Crashed    Event = "crashed"
	TakenOver  Event = "taken over"
	RolledBack Event = "rolled back"
)

// A manifest describes a version.
type manifest struct {
	header
	Event Event     `json:"event"`
	Host  string    `json:"host"`
	Time  time.Time `json:"time"`
	// Parent is the name of the version that this one went on from.
	Parent string `json:"parent,omitempty"`
	// Earlier counts the versions that the host knew of then.
	Earlier int   `json:"earlier"`
	Content parts `json:"content"`
	// Guest is nil if there is only a disk, which is booted.
	Guest *guest `json:"guest,omitempty"`
}

// parts has each file's digest and size. A file that was written offline over parts that
// the host lacks has no digest yet, so its time of modification stands for that.
type parts struct {
	Disk    string `json:"disk"`
	Memory  string `json:"memory,omitempty"`
	Devices string `json:"devices,omitempty"`
}

type guest struct {
	qemu.Hardware
	InFirmware bool `json:"in_firmware,omitempty"`
}

func parseManifest(data []byte) (manifest, error) {
	m, err := decode[manifest](data, manifestFormat)
	if err == nil && m.Guest != nil {
		err = m.Guest.Check()
	}
	return m, err
}

const tryAnother = "choose another version with cfs vm history and cfs vm rollback"

func (v *VM) readManifest(name string) (manifest, error) {
	data, err := v.files.read(name, mostDocument)
	if err != nil {
		return manifest{}, err
	}
	m, err := parseManifest(data)
	return m, inFile(name, err, tryAnother)
}

func (v *VM) writeManifest(name string, m manifest) error {
	m.header = header{manifestFormat, formatVersion}
	return v.files.write(name, encode(m))
}

// next starts the manifest of what this host makes of a version.
func (v *VM) next(event Event, parent string, earlier int) manifest {
	return manifest{Event: event, Host: v.status.Host, Time: time.Now().UTC().Truncate(time.Second), Parent: parent, Earlier: earlier}
}

// files lists those that make up the machine.
func (m manifest) files() []string {
	if m.Guest == nil {
		return []string{diskFile}
	}
	return []string{diskFile, memoryFile, devicesFile}
}

func (p *parts) places() []*string { return []*string{&p.Disk, &p.Memory, &p.Devices} }

const timedPart = "modified "

// partsIn names the saved content of the files that m has, in a folder. It names each as m does, if m has a name for it.
func (v *VM) partsIn(ctx context.Context, dir string, m manifest) (p parts, err error) {
	for i, name := range m.files() {
		info, err := v.files.Lstat(path.Join(dir, name))
		if err != nil {
			return p, err
		}
		known, place := *m.Content.places()[i], p.places()[i]
		*place = fmt.Sprintf("%s%d/%d", timedPart, info.ModTime().UnixNano(), info.Size())
		if strings.HasPrefix(known, timedPart) {
			continue
		}
		ref, err := control.Content(ctx, v.mount, v.inVolume(dir, name))
		if err == nil {
			*place = fmt.Sprintf("%s/%d", ref.Digest, ref.Size)
		} else if known != "" || ctx.Err() != nil {
			return p, fmt.Errorf("%s: %w", path.Join(dir, name), err)
		}
	}
	return p, nil
}

var errMixed = errors.New("its disk, memory and devices are not those that were saved together")

// verify fetches nothing: the volume already knows each file's hash.
func (v *VM) verify(ctx context.Context, dir string, m manifest) error {
	found, err := v.partsIn(ctx, dir, m)
	if err == nil && found != m.Content {
		err = errMixed
	}
	return err
}
