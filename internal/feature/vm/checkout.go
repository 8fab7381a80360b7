package vm

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

// A Checkout says which host has a VM. It is stored as a symbolic link's
// target, which comes with the folder's listing and can be claimed.
type Checkout struct {
	Host  string    `json:"host"`
	Since time.Time `json:"since"`
	// Here says that the host is this one.
	Here bool `json:"here"`

	hostID, target string
}

var checkoutTarget = regexp.MustCompile(`(?s)^1 ([0-9a-f]{16}) ([0-9]{1,11}) (.*)$`)

// parseCheckout takes what it cannot read for another host's.
func parseCheckout(target, hostID string) *Checkout {
	if target == "" {
		return nil
	}
	c := &Checkout{Host: "an unknown host", target: target}
	if match := checkoutTarget.FindStringSubmatch(target); match != nil {
		seconds, _ := strconv.ParseInt(match[2], 10, 64)
		c.hostID, c.Since, c.Host, c.Here = match[1], time.Unix(seconds, 0).UTC(), match[3], match[1] == hostID
	}
	return c
}

// A HeldError says that another host has the VM.
type HeldError struct{ Checkout }

func (e HeldError) Error() string {
	return fmt.Sprintf("it is checked out to %s since %s; suspend it there, or take it over with cfs vm resume --force",
		e.Host, e.Since.Local().Format(time.DateTime))
}

// checkout returns nil if no host has the VM, as far as this one knows.
func (v *VM) checkout() (*Checkout, error) {
	target, err := v.files.Readlink(checkoutLink)
	if errors.Is(err, syscall.EINVAL) {
		return nil, inFile(checkoutLink, errors.New("it is not the link that cfs makes"), "remove it")
	}
	return parseCheckout(target, v.host.id), unlessMissing(err)
}

func (v *VM) holds() (bool, error) {
	c, err := v.checkout()
	return c != nil && c.Here, err
}

// A taking is a checkout that has succeeded.
type taking struct {
	// from is the host that it was taken from by force, or nil.
	from *Checkout
	// again says that this host had it already.
	again    bool
	advisory bool
}

func (v *VM) take(ctx context.Context, force bool) (t taking, err error) {
	held, err := v.checkout()
	if err != nil {
		return t, err
	}
	claim := api.Claim{Path: v.inVolume(checkoutLink), New: fmt.Sprintf("1 %s %d %s", v.host.id, time.Now().Unix(), v.status.Host)}
	for {
		if claim.Old, t = "", (taking{}); held != nil && held.Here {
			claim.Old, t.again = held.target, true
		} else if held != nil && force {
			claim.Old, t.from = held.target, held
		}
		claimed, err := control.Claim(ctx, v.mount, claim)
		if t.advisory = claimed.Advisory; err != nil || claimed.Target == claim.New {
			return t, err
		}
		if held = parseCheckout(claimed.Target, v.host.id); held != nil && !held.Here && !force {
			return t, HeldError{*held}
		} else if claimed.Target == claim.Old {
			return t, errors.New("the server refused the checkout; see whether another host has deleted the VM")
		}
	}
}

// release gives up this host's checkout, if it has one. Other hosts see that
// only after all that was saved before.
func (v *VM) release(ctx context.Context) error {
	held, err := v.checkout()
	if held == nil || !held.Here {
		return err
	}
	_, err = control.Claim(context.WithoutCancel(ctx), v.mount, api.Claim{Path: v.inVolume(checkoutLink), Old: held.target})
	return err
}
