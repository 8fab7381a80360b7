package rpc

import (
	"context"
	"errors"
	"testing"
)

func TestListOfAddressesIsCheckedAndCompleted(t *testing.T) {
	for list, want := range map[string]string{
		"a": "a:7420", "a:1, b ,[::1]:3,a:1": "a:1,b:7420,[::1]:3", "a,": "", ",": "", "a,b:0": "", "a;b c": "",
	} {
		if got, err := ParseAddresses(list); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gives %q, %v", list, got, err)
		}
	}
}

func FuzzParseAddresses(f *testing.F) {
	f.Add("a:1,[::1]")
	f.Fuzz(func(t *testing.T, list string) {
		if full, err := ParseAddresses(list); err == nil {
			if again, err := ParseAddresses(full); again != full {
				t.Fatalf("%q became %q, and that %q (%v)", list, full, again, err)
			}
		}
	})
}

func TestDiallingPassesOverThoseThatFailOrHang(t *testing.T) {
	down := errors.New("down")
	dial := func(ctx context.Context, address string) (*Conn, error) {
		switch address {
		case "down":
			return nil, down
		case "stranger":
			return nil, ErrWrongServer
		case "silent":
			<-ctx.Done()
			return nil, ErrSilent
		}
		return &Conn{Address: address}, nil
	}
	if conn, err := dialAny(t.Context(), []string{"down", "silent", "stranger", "up"}, dial); err != nil || conn.Address != "up" {
		t.Errorf("got %v, %v", conn, err)
	}
	// A wrong server ends a mount, which one that is down must not.
	if _, err := dialAny(t.Context(), []string{"stranger", "down", "stranger"}, dial); !errors.Is(err, down) {
		t.Errorf("got %v", err)
	}
}
