// Settings for the OHIF viewer 3.13. Edit the addresses, and serve this file as its app-config.js.
// viewer.yaml is the gateway's side, and docs/guides/viewer.md explains both.

const source =
  'https://gateway.example.com:8443/wado/homeCommunityId/2.999.20/RetrieveLocationUID/2.999.20.1';

window.config = {
  routerBasename: null,
  extensions: [],
  modes: [],
  showStudyList: true,
  defaultDataSourceName: 'xcwado',
  dataSources: [
    {
      namespace: '@ohif/extension-default.dataSourcesModule.dicomweb',
      sourceName: 'xcwado',
      configuration: {
        name: 'xcwado',
        friendlyName: 'A remote community',
        qidoRoot: source,
        wadoRoot: source,
        qidoSupportsIncludeField: true,
        supportsWildcard: true,
        supportsFuzzyMatching: false,
        enableStudyLazyLoad: true,
        imageRendering: 'wadors',
        thumbnailRendering: 'wadors',
        bulkDataURI: { enabled: true },
      },
    },
  ],
  // The viewer signs the user in here, and sends the access token with each request to the gateway.
  oidc: [
    {
      authority: 'https://login.example.com/realms/hospital',
      client_id: 'ohif',
      response_type: 'code',
      scope: 'openid images.read',
      redirect_uri: '/callback',
      post_logout_redirect_uri: '/logout-redirect.html',
    },
  ],
};
