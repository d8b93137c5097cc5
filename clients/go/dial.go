package warmside

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
)

const (
	fastSocket         = "fast.sock"
	plainSocket        = "sidecar.sock"
	maxSocketPathBytes = 107
	pingInterval       = 10 * time.Second // The least that gRPC allows.
	pingTimeout        = 10 * time.Second
)

// password matches what must not be shown in an error: a login in a URL, however malformed, or a connection string.
var password = regexp.MustCompile(`(?is):.*@|password=`)

// An address is a sidecar's run folder, or a server's host and port.
type address struct {
	name      string
	isSidecar bool
}

func parseAddress(text string) (address, error) {
	text = cmp.Or(text, os.Getenv("WARMSIDE_ADDRESS"))
	if text == "" {
		return defaultAddress()
	}
	if password.MatchString(strings.TrimPrefix(text, "unix:")) {
		return address{}, invalid("an address is a run folder or HOST:PORT, not a URL or a login")
	}
	if strings.Contains(text, ":") && !strings.ContainsAny(text, `/\`) {
		host, port, _ := net.SplitHostPort(text)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil || host == "" || strings.Contains(host, "@") {
			return address{}, invalid("expected HOST:PORT, with a port up to 65535") // The text may be USER:PASSWORD.
		}
		return address{name: text}, nil
	}
	path, isUnix := strings.CutPrefix(text, "unix:")
	if !isUnix && strings.Contains(text, "://") {
		return address{}, invalid("an address is a run folder or HOST:PORT, not a URL")
	}
	folder, err := filepath.Abs(strings.TrimPrefix(path, "//"))
	if err != nil {
		return address{}, invalid("the run folder %s: %w", path, err)
	}
	if name := filepath.Base(folder); name == fastSocket || name == plainSocket {
		folder = filepath.Dir(folder)
	}
	if len(filepath.Join(folder, plainSocket)) > maxSocketPathBytes {
		return address{}, invalid("the run folder %s is too deep: a socket's path has at most %d bytes", folder, maxSocketPathBytes)
	}
	return address{name: folder, isSidecar: true}, nil
}

// defaultAddress returns the run folder of `warmside up`.
func defaultAddress() (address, error) {
	folder := usualRunFolder()
	if belongsToAnother(folder) {
		return address{}, fmt.Errorf("%w: the default run folder %s belongs to another user; name another one", ErrPermissionDenied, folder)
	}
	return address{name: folder, isSidecar: true}, nil
}

func usualRunFolder() string {
	parent := "/dev/shm"
	if _, err := os.Stat(parent); err != nil {
		parent = os.TempDir()
	}
	return filepath.Join(parent, "warmside-"+strconv.Itoa(os.Geteuid()))
}

// newChannel returns a channel that connects at its first call.
func newChannel(to address, opts Options) (*grpc.ClientConn, error) {
	common := []grpc.DialOption{
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessageBytes)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: retryPause / 2, Multiplier: 2, Jitter: 0.2, MaxDelay: 2 * retryPause},
			MinConnectTimeout: 5 * time.Second,
		}),
	}
	if to.isSidecar { // The variables say how this host calls servers, so they are left to the sidecar.
		if opts.Token != "" || opts.TLS != nil {
			return nil, invalid("an app has the rights of its sidecar, so Token and TLS cannot be applied: leave them out, or give a server's HOST:PORT")
		}
		dial := func(ctx context.Context, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", filepath.Join(to.name, fastSocket))
		}
		plaintext := grpc.WithTransportCredentials(insecure.NewCredentials())
		return grpc.NewClient("passthrough:///localhost", append(common, grpc.WithContextDialer(dial), plaintext)...)
	}
	transport, err := transportCredentials(opts.TLS)
	if err != nil {
		return nil, invalid("TLS: %w", err)
	}
	token, err := findToken(opts.Token)
	if err != nil {
		return nil, invalid("the token: %w", err)
	}
	target, auth := to.name, bearer(func() string { return token })
	if token == "" {
		target = withoutLocalhost(to.name)
		auth = func() string { return privateToken(target) }
	}
	common = append(common, grpc.WithPerRPCCredentials(auth), grpc.WithTransportCredentials(transport))
	// A firewall may forget a connection without a word.
	common = append(common, grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval, Timeout: pingTimeout, PermitWithoutStream: true}))
	if target != to.name && (opts.TLS == nil || opts.TLS.ServerName == "") {
		common = append(common, grpc.WithAuthority(to.name))
	}
	// With passthrough, each new connection looks the name up again.
	return grpc.NewClient("passthrough:///"+target, common...)
}

func transportCredentials(config *tls.Config) (credentials.TransportCredentials, error) {
	if config != nil {
		return credentials.NewTLS(config), nil
	}
	ca, cert, key := os.Getenv("WARMSIDE_TLS_CA"), os.Getenv("WARMSIDE_TLS_CERT"), os.Getenv("WARMSIDE_TLS_KEY")
	if ca == "" && cert == "" && key == "" {
		return insecure.NewCredentials(), nil
	}
	config = new(tls.Config)
	if ca != "" && ca != "system" {
		pem, err := readFileIn("WARMSIDE_TLS_CA")
		if err != nil {
			return nil, err
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s has no certificate", ca)
		}
	}
	if (cert == "") != (key == "") {
		return nil, errors.New("set both WARMSIDE_TLS_CERT and WARMSIDE_TLS_KEY, or neither")
	}
	if cert != "" {
		certPEM, certErr := readFileIn("WARMSIDE_TLS_CERT")
		keyPEM, keyErr := readFileIn("WARMSIDE_TLS_KEY")
		if err := cmp.Or(certErr, keyErr); err != nil {
			return nil, err
		}
		pair, err := tls.X509KeyPair(certPEM, keyPEM)
		if err != nil {
			return nil, err
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return credentials.NewTLS(config), nil
}

// readFileIn reads the file that a variable names. Its error leaves the name out, which may be the secret itself.
func readFileIn(variable string) ([]byte, error) {
	content, err := os.ReadFile(os.Getenv(variable))
	if err != nil {
		return nil, fmt.Errorf("cannot read the file that $%s names: %w", variable, errors.Unwrap(err))
	}
	return content, nil
}

func findToken(given string) (string, error) {
	token := cmp.Or(given, os.Getenv("WARMSIDE_TOKEN"))
	if token == "" && os.Getenv("WARMSIDE_TOKEN_FILE") != "" {
		content, err := readFileIn("WARMSIDE_TOKEN_FILE")
		if err != nil {
			return "", err
		}
		token = strings.TrimSpace(string(content))
	}
	if strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", errors.New("it must be one line of printable ASCII")
	}
	return token, nil
}

// A bearer sends its current token, if any, with each call. A server may ask for one without having TLS.
type bearer func() string

func (b bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	if token := b(); token != "" {
		return map[string]string{"authorization": "Bearer " + token}, nil
	}
	return nil, nil
}

func (bearer) RequireTransportSecurity() bool { return false }
