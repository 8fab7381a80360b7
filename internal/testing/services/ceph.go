package services

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

// cephConfig is for one monitor, one disk in a sparse file, and a gateway.
const cephConfig = `[global]
fsid = %[1]s
mon_host = v2:%[2]s
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
ms_bind_msgr1 = false
ms_mon_client_mode = crc
auth_cluster_required = none
auth_service_required = none
auth_client_required = none
run_dir = %[4]s
crash_dir = %[4]s
rgw_data = %[4]s
mon_data = %[4]s/monitor
osd_data = %[4]s/disk
log_file = %[4]s/$name.log
mon_cluster_log_file = %[4]s/cluster.log
bluestore_block_size = 16G
osd_pool_default_size = 1
osd_pool_default_pg_num = 8
osd_pool_default_pg_autoscale_mode = off
osd_crush_chooseleaf_type = 0
rgw_frontends = beast endpoint=%[3]s tcp_nodelay=1
[mon]
public_addr = v2:%[2]s
`

func newUUID() string {
	var id [16]byte
	_, _ = rand.Read(id[:]) // never fails
	text := hex.EncodeToString(id[:])
	return fmt.Sprintf("%s-%s-%s-%s-%s", text[:8], text[8:12], text[12:16], text[16:20], text[20:])
}

// startCeph returns the address of its gateway.
func startCeph(c *rig.Cluster) (string, error) {
	if _, err := exec.LookPath("radosgw"); err != nil {
		return "", fmt.Errorf("ceph is %w; `make test-ceph` installs it", ErrNotInstalled)
	}
	host, errHost := c.NewHost("ceph")
	monitor, errMonitor := FreeAddr()
	gateway, errGateway := FreeAddr()
	if err := errors.Join(errHost, errMonitor, errGateway); err != nil {
		return "", err
	}
	cluster, disk, config := newUUID(), newUUID(), filepath.Join(host.Home, "ceph.conf")
	host.Env = append(host.Env, "CEPH_CONF="+config)
	err := errors.Join(os.WriteFile(config, fmt.Appendf(nil, cephConfig, cluster, monitor, gateway, host.Home), 0o644),
		os.Mkdir(filepath.Join(host.Home, "monitor"), 0o700), os.Mkdir(filepath.Join(host.Home, "disk"), 0o700))
	run := func(name string, args ...string) {
		if err == nil {
			_, err = host.Output(host.Command(name, args...))
		}
	}
	var last *rig.Process
	spawn := func(name string, args ...string) {
		if err == nil {
			last, err = host.Spawn(host.Command(name, append(args, "--foreground")...))
		}
	}
	run("monmaptool", "--create", "--fsid", cluster, "--addv", "a", "[v2:"+monitor+"]", "monmap")
	run("ceph-mon", "-i", "a", "--mkfs", "--monmap", "monmap")
	spawn("ceph-mon", "-i", "a")
	run("ceph", "osd", "new", disk)
	run("ceph-osd", "-i", "0", "--mkfs", "--osd-uuid", disk)
	spawn("ceph-osd", "-i", "0")
	run("radosgw-admin", "user", "create", "--uid", "test", "--display-name", "test", "--access-key", s3AccessKey, "--secret-key", s3SecretKey)
	spawn("radosgw", "-n", "client.rgw")
	if err != nil {
		return "", err
	}
	return gateway, last.Await(func() bool {
		conn, err := net.Dial("tcp", gateway)
		return err == nil && conn.Close() == nil
	})
}
